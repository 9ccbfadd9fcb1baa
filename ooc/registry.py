"""The losses, penalties and solvers, by name.

A class joins its registry through its first line, as in `class Softmax(Loss, name="softmax")`. The registries search
their folders' source for such lines, so that `--help` lists every name without importing numpy.
"""

import functools
import importlib
import re
from pathlib import Path
from typing import Any, ClassVar

from ooc_ingest.base.errors import UsageError

_CLASS = re.compile(r'^class \w+\(.*\bname="([^"]+)"\):\n(?: +"""(.*?)(?:""")?$)?', re.MULTILINE)


class Registry:
    """The named classes in a folder of ooc, and any that a program has defined. `first` sets the order of a listing."""

    def __init__(self, folders: list[str], noun: str, first: tuple[str, ...] = ()) -> None:
        self._folders, self._noun, self._first = folders, noun, first
        self.classes: dict[str, Any] = {}

    @functools.cached_property
    def _sources(self) -> dict[str, tuple[str, str]]:
        """For each name, its module and the first line of its docstring."""
        root = Path(__file__).parent
        return {
            name: (".".join([__package__, *path.relative_to(root).with_suffix("").parts]), summary)
            for folder in self._folders
            for path in sorted((root / folder).rglob("*.py"))
            for name, summary in _CLASS.findall(path.read_text("utf-8"))
        }

    def names(self) -> list[str]:
        return list(dict.fromkeys([*self._first, *self._sources, *self.classes]))

    def summary(self, name: str) -> str:
        """The first line of a class's docstring."""
        own = self._sources[name][1] if name in self._sources else getattr(self.classes.get(name), "__doc__", None)
        return (own or "").partition("\n")[0]

    def __getitem__(self, name: str) -> Any:
        if name not in self.classes and name in self._sources:
            importlib.import_module(self._sources[name][0])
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


LOSSES = Registry(["losses"], "loss", ("chain", "tree", "softmax", "logistic", "hinge", "ovr-hinge"))
PENALTIES = Registry(["penalties"], "penalty", ("l1", "l2", "group", "linf"))
SPARSE_SOLVERS = Registry(["methods/prox_qn", "methods/bcd"], "solver", ("prox-qn",))
SMOOTH_SOLVERS = Registry(["methods/newton_cg"], "solver", ("newton-cg",))
