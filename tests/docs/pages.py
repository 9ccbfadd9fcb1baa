"""The manual's pages, and a way to run their shell examples in this process."""

import contextlib
import re
import shlex
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = {"ingest": "ingest", "train": "train", "predict": "predict", "eval": "evaluate", "inspect": "inspect"}
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


def command(line):
    """Run a line such as `ooc-eval a b`, and return its exit status."""
    program, *arguments = shlex.split(line, comments=True)
    return import_module(f"ooc.cli.{MODULES[program.removeprefix('ooc-')]}").main(arguments)


def run_script(script, capfd):
    """Run ooc's commands and here-documents for cat and python. Return what the last command printed."""
    lines, printed = iter(script.splitlines()), ""
    for line in lines:
        if document := re.fullmatch(r"(python -|cat > (\S+)) <<'(\w+)'", line):
            body = "".join(f"{text}\n" for text in iter(lines.__next__, document[3]))
            if document[2]:
                Path(document[2]).write_text(body, encoding="utf-8")
            else:
                exec(body, {})
        elif line.startswith("printf "):
            _, text, _, name = shlex.split(line)
            Path(name).write_text(text.replace("\\n", "\n"), encoding="utf-8")
        else:
            status = command(line)
            printed, messages = capfd.readouterr()
            assert status == 0 and "warning" not in messages.lower(), f"{line}\n{messages}"
    return printed


def run_page(name, folder, capfd):
    """Run each `sh` block. A `text` block is what the command before it prints."""
    printed = None
    with contextlib.chdir(folder):
        for language, content in FENCED.findall(read(name)):
            if language == "sh" and not content.startswith("tools/"):
                printed = run_script(content, capfd)
            elif language == "text":
                assert printed.strip() == content.strip()
