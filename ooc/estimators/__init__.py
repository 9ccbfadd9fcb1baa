"""Estimators that follow scikit-learn's conventions."""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
    raise ImportError("ooc.estimators needs scikit-learn. Install it with: pip install 'ooc[sklearn]'")

from ooc.estimators.classifiers import LinearClassifier, TaxonomyClassifier
from ooc.estimators.crf import CRF

__all__ = ["CRF", "LinearClassifier", "TaxonomyClassifier"]
