"""All that a model holds besides its weights."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ooc.model.hierarchy import Hierarchy
from ooc.registry import LOSSES
from ooc_ingest.features.recipe import Recipe


@dataclass(frozen=True)
class ModelHeader:
    kind: str  # the name of its loss
    recipe: Recipe
    labels: list[str]
    multilabel: bool
    tree: Hierarchy | None
    outputs: int  # weights a feature can have: one a label, one a tree node, or 1 that scores the second of two labels
    threshold: float = 0.0  # a label set holds the labels that score above it
    training: dict[str, Any] = field(default_factory=dict)  # how the model was made: any JSON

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
    def loss(self) -> Any:
        """The class of the loss that it was trained with."""
        return LOSSES[self.kind]

    @property
    def has_probabilities(self) -> bool:
        return self.loss.link is not None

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
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> ModelHeader:
        tree = None if fields["tree"] is None else Hierarchy.from_json(fields["tree"], fields["labels"])
        fields = fields | {"recipe": Recipe.from_json(fields["recipe"]), "tree": tree}
        return cls(**fields)
