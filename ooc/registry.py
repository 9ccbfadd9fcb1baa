"""The losses, penalties and methods, by name.

A class joins its registry through its first line, as in `class Softmax(Loss, name="softmax")`. The registries search
the source for such lines, so that `--help` lists every name without importing numpy.
"""

import functools
import importlib
import re
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from ooc_ingest.base.errors import UsageError

LABEL_TREE = "label-tree"  # the one kind of model that is not named after its loss

_CLASS = re.compile(r'^class \w+\(.*\bname="([^"]+)"(?:, solver="([^"]+)")?\):\n(?: +"""(.*?)(?:""")?$)?', re.MULTILINE)


class _Declaration(NamedTuple):
    module: str
    summary: str  # the first line of the docstring
    solver: str  # for a method, its name under --solver


class Registry:
    """The named classes in the files that match `pattern`, and any that a program has defined.

    The names in `first` come first in a listing.
    """

    def __init__(self, pattern: str, noun: str, first: tuple[str, ...] = ()) -> None:
        self._pattern, self._noun, self._first = pattern, noun, first
        self.classes: dict[str, Any] = {}

    @functools.cached_property
    def declarations(self) -> dict[str, _Declaration]:
        root = Path(__file__).parent
        found = {}
        for path in sorted(root.glob(self._pattern)):
            module = ".".join([__package__, *path.relative_to(root).with_suffix("").parts])
            for name, solver, summary in _CLASS.findall(path.read_text("utf-8")):
                found[name] = _Declaration(module, summary, solver or name)
        return found

    def names(self) -> list[str]:
        return list(dict.fromkeys([*self._first, *self.declarations, *self.classes]))

    def summary(self, name: str) -> str:
        """The first line of a class's docstring."""
        if name in self.declarations:
            return self.declarations[name].summary
        return (self[name].__doc__ or "").partition("\n")[0]

    def __getitem__(self, name: str) -> Any:
        if name not in self.classes and name in self.declarations:
            importlib.import_module(self.declarations[name].module)
        if name not in self.classes:
            raise UsageError(f"there is no {self._noun} {name!r}. Choose from {', '.join(self.names())}.")
        return self.classes[name]


class Registered:
    """A base class whose subclasses join `registry` if they give a name."""

    registry: ClassVar[Registry]
    name: ClassVar[str]

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is not None:
            if cls.registry.classes.setdefault(name, cls) is not cls:
                raise TypeError(f"the name {name!r} is taken by {cls.registry[name]}")
            cls.name = name


LOSSES = Registry("losses/**/*.py", "loss", ("chain", "tree", "softmax", "logistic", "hinge", "ovr-hinge"))
PENALTIES = Registry("penalties/*.py", "penalty", ("l1", "l2", "group", "linf"))
METHODS = Registry("methods/**/method.py", "method")


def model_names() -> list[str]:
    """The values of --model."""
    return [*LOSSES.names(), LABEL_TREE]


def loss_class(model: str) -> Any:
    """The loss that a kind of model is trained with. A label tree has one at each node."""
    return LOSSES["ovr-hinge" if model == LABEL_TREE else model]


def solver_names() -> list[str]:
    """The values of --solver. Several methods may share one, if they take different problems."""
    declared = {declaration.solver for declaration in METHODS.declarations.values()}
    return sorted(declared | {method.solver for method in METHODS.classes.values()})
