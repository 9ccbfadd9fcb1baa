"""Real data that needs no download: the functions of Python's standard library, labelled with their module."""

import argparse
import ast
import json
import sysconfig
import textwrap
import tokenize
import zlib
from collections.abc import Iterator
from pathlib import Path

PACKAGES = "asyncio collections concurrent email html http importlib json logging multiprocessing unittest urllib xml"
FEWEST_FUNCTIONS = 10  # in a module that is to be a label
FEWEST_LINES = 3
EXAMPLES = 4


def functions_in(path: Path) -> Iterator[tuple[str, str]]:
    """The name and source of each function and method."""
    with tokenize.open(path) as file:
        text = file.read()
    lines = text.split("\n")
    for statement in ast.parse(text).body:
        for node in statement.body if isinstance(statement, ast.ClassDef) else [statement]:
            if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
                source = lines[node.lineno - 1 : node.end_lineno]
                if len(source) >= FEWEST_LINES:
                    yield node.name, textwrap.dedent("\n".join(source))


def labelled_functions() -> Iterator[tuple[str, str, str]]:
    """Module, name and source. A package's own functions are labelled with the package: an inner node."""
    library = Path(sysconfig.get_path("stdlib"))
    for package in PACKAGES.split():
        for path in sorted((library / package).rglob("*.py")):
            parts = path.relative_to(library).with_suffix("").parts
            if "test" not in parts and len(functions := list(functions_in(path))) >= FEWEST_FUNCTIONS:
                module = ".".join(parts).removesuffix(".__init__")
                yield from ((module, name, source) for name, source in functions)


def write_files(folder: Path) -> None:
    """train.jsonl, test.jsonl with a fifth of the functions, and new.jsonl with a few of those and no labels."""
    train, test, names = [], [], []
    for module, name, source in labelled_functions():
        if zlib.crc32(source.encode()) % 5:  # by content, so that copies of a function stay on one side
            train.append({"module": module, "source": source})
        else:
            test.append({"module": module, "source": source})
            names.append(f"{name} of {module}")
    if not test:
        raise SystemExit("This Python comes without the source of its standard library. Use one that has it.")
    chosen = slice(len(test) // (2 * EXAMPLES), None, len(test) // EXAMPLES + 1)
    new = [{"source": row["source"]} for row in test[chosen]]
    folder.mkdir(parents=True, exist_ok=True)
    for stem, rows in (("train", train), ("test", test), ("new", new)):
        (folder / f"{stem}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows), encoding="utf-8")
    print(f"train.jsonl has {len(train):,} functions, and test.jsonl {len(test):,} others.")
    print(f"new.jsonl has, without labels: {', '.join(names[chosen])}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    write_files(parser.parse_args().folder)
