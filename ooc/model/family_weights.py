"""--feature-weight: a factor for each family of features, found from a feature's key."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ooc.model.derived import BIN_KEYS, CROSS_KEYS
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.features.families import TEXT_KINDS, Family, stored_families
from ooc_ingest.features.recipe import Recipe

_DERIVED = {"bins": BIN_KEYS, "crosses": CROSS_KEYS}
_KINDS = (*TEXT_KINDS, "categories", "numbers", *_DERIVED)


def kind_of(family: Family) -> str:
    """What --feature-weight calls a family."""
    if family.kind in TEXT_KINDS:
        return family.kind
    return "numbers" if family.kind in ("number", "mixed", "nested") else "categories"


@dataclass(frozen=True)
class FamilyWeights:
    """A step function of the key. It is 1 outside the families that were named."""

    bounds: np.ndarray  # uint64, ascending: where each weighted family starts, and where it stops
    factors: np.ndarray  # float32 [bounds + 1]

    @classmethod
    def named(cls, recipe: Recipe, weights: Mapping[str, float] | None) -> FamilyWeights | None:
        """`weights` has kinds of family and columns. A family takes the product of its kind's and its column's."""
        if not weights:
            return None
        families = stored_families(recipe).values()
        _check_names(weights, {family.column for family in families})
        spans = [(keys.start, keys.stop, weights.get(kind, 1.0)) for kind, keys in _DERIVED.items()]
        for family in families:
            of_column = 1.0 if family.column in _KINDS else weights.get(family.column, 1.0)
            spans.append((family.first_key, family.stop_key, weights.get(kind_of(family), 1.0) * of_column))
        spans = sorted(span for span in spans if span[2] != 1)
        if not spans:
            return None
        factors = np.ones(2 * len(spans) + 1, np.float32)
        factors[1::2] = [factor for _, _, factor in spans]
        return cls(np.array([span[:2] for span in spans], np.uint64).ravel(), factors)

    def of(self, keys: np.ndarray) -> np.ndarray:
        return self.factors[self.bounds.searchsorted(keys, "right")]

    @property
    def drops_any(self) -> bool:
        return not self.factors.all()


def _check_names(weights: Mapping[str, float], columns: set[str]) -> None:
    for name in weights:
        if not columns and name not in _DERIVED:
            raise UsageError(
                f"--feature-weight {quoted(name)} names nothing, since the store's features have no families. Those of "
                "tables and texts do, unless they were folded by --hash-bits or ingested by ooc 0.1. Leave it out."
            )
        if name not in _KINDS and name not in columns:
            raise UsageError(
                f"--feature-weight names {quoted(name)}, which is neither a column nor one of {', '.join(_KINDS)}."
            )
