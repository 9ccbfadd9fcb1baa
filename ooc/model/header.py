"""All that a model holds besides its weights."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ooc.model.calibration import Calibrator, default_calibrator
from ooc.model.derived import DerivedFeatures
from ooc.model.hierarchy import Hierarchy
from ooc.registry import LABEL_TREE, loss_class
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.taxonomy import Taxonomy

FORMAT_VERSION = 3


@dataclass(frozen=True)
class ModelHeader:
    kind: str  # the name of its loss, or "label-tree"
    recipe: Recipe
    labels: list[str]
    multilabel: bool
    tree: Hierarchy | None
    outputs: int  # weights a feature can have: one a label, one a tree node, or 1 that scores the second of two labels
    threshold: float = 0.0  # a label set holds the labels that score above it
    training: dict[str, Any] = field(default_factory=dict)  # how the model was made: any JSON
    taxonomy: Taxonomy | None = None  # the store's, whether or not the model uses it
    tfidf: bool = False
    constant: str | None = None  # "bias" or "intercept", if rows get the feature CONSTANT
    tag_scheme: str | None = None  # a chain's, such as IOB2; None in a file of version 1
    extra: dict[str, Any] = field(default_factory=dict)  # a label tree's own fields
    derived: DerivedFeatures | None = None  # bins and crosses
    feature_weight: dict[str, float] | None = None  # under tf-idf. Otherwise it is folded into the weights
    calibrator: Calibrator | None = None  # None if none was fitted; `calibration` is the one to apply
    always_labelled: bool = False  # whether every training row had a label
    version: int = FORMAT_VERSION  # of the file that it was read from. Older models keep their defaults.

    @property
    def outcomes(self) -> list[str]:
        """What can be predicted: the labels, or a tree's leaves."""
        return self.labels if self.tree is None else [self.tree.names[leaf] for leaf in self.tree.leaves]

    @property
    def output_names(self) -> list[str]:
        if self.tree is not None:
            return self.tree.names
        return self.labels[len(self.labels) - self.outputs :]

    @property
    def is_label_tree(self) -> bool:
        return self.kind == LABEL_TREE

    @property
    def loss(self) -> Any:
        """The class of the loss that it was trained with."""
        return loss_class(self.kind)

    @property
    def has_probabilities(self) -> bool:
        return self.version >= 3 or self.loss.link is not None or self.is_label_tree

    @cached_property
    def calibration(self) -> Calibrator:
        """The fitted calibrator, or what stands in for one."""
        if self.calibrator is not None:
            return self.calibrator
        if "calibration" in self.extra:  # a label tree of format 2
            return Calibrator(tuple(self.extra["calibration"]), competitors=10)
        return (
            default_calibrator(self.kind, self.loss.link is not None, self.multilabel)
            if self.version >= 3
            else Calibrator()
        )

    def to_json(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "recipe": self.recipe.to_json(),
            "labels": list(self.labels),
            "multilabel": bool(self.multilabel),
            "tree": None if self.tree is None else self.tree.to_json(),
            "outputs": int(self.outputs),
            "threshold": float(self.threshold),
            "training": self.training,
            "taxonomy": None if self.taxonomy is None else self.taxonomy.to_json(),
            "derived": None if self.derived is None else self.derived.to_json(),
            "feature_weight": self.feature_weight,
            "calibrator": None if self.calibrator is None else self.calibrator.to_json(),
            "always_labelled": bool(self.always_labelled),
            **{name: getattr(self, name) for name in ("tfidf", "constant", "tag_scheme", "extra")},
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any], version: int = FORMAT_VERSION) -> ModelHeader:
        tree = None if fields["tree"] is None else Hierarchy.from_json(fields["tree"], fields["labels"])
        fields = fields | {"recipe": Recipe.from_json(fields["recipe"]), "tree": tree, "version": version}
        if fields.get("derived") is not None:
            fields["derived"] = DerivedFeatures.from_json(fields["derived"])
        if fields.get("calibrator") is not None:
            fields["calibrator"] = Calibrator.from_json(fields["calibrator"])
        if fields.get("taxonomy") is not None:
            fields["taxonomy"] = Taxonomy.from_json(fields["taxonomy"])
        elif "taxonomy" not in fields and tree is None and fields["recipe"].label_path:  # version 1 recorded none
            fields["taxonomy"] = Taxonomy.from_label_paths(fields["labels"], fields["recipe"].label_path)
        return cls(**fields)
