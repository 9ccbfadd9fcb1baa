"""The store: a Zarr v3 group of immutable, feature-indexed segments. docs/file-formats.md gives the format."""

from ooc_ingest.store.manifest import is_store
from ooc_ingest.store.merging import FeatureMarginals
from ooc_ingest.store.reader import Store, open_store
from ooc_ingest.store.segment import Segment, Targets

__all__ = ["FeatureMarginals", "Segment", "Store", "Targets", "is_store", "open_store"]
