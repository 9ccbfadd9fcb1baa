"""The checkout's virtual environment, for scripts that start from a bare Python."""

import hashlib
import os
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
SCRIPTS = VENV / ("Scripts" if os.name == "nt" else "bin")


def variables() -> dict[str, str]:
    """For the environment's programs. It is installed without bytecode, so they must be allowed to write their own."""
    kept = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    return kept | {"PATH": f"{SCRIPTS}{os.pathsep}{os.environ.get('PATH', os.defpath)}"}


def run(program: str, *arguments: str, folder: Path = ROOT) -> int:
    """Show a command of the environment, run it, and return its exit status."""
    print(f"\n$ {shlex.join([program, *arguments])}", flush=True)
    try:
        return subprocess.call([str(SCRIPTS / program), *arguments], cwd=folder, env=variables())
    except KeyboardInterrupt:
        sys.exit(130)


def prepare(extra: str = "") -> None:
    """Make .venv if need be, and install the project into it, unless that was done for this pyproject.toml."""
    if sys.version_info < (3, 11):  # noqa: UP036 - this runs before pip could say so
        sys.exit(f"ooc needs Python 3.11 or newer, and this is {sys.version.split()[0]}. Run it with a newer one.")
    wanted = hashlib.sha256(bytes(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    stamp = VENV / f"installed-{extra or 'base'}"
    if stamp.exists() and stamp.read_text() == wanted:
        return
    if not any(SCRIPTS.glob("pip*")):
        print(f"Making {VENV}", flush=True)
        if subprocess.call([sys.executable, "-m", "venv", str(VENV)]):
            sys.exit("Python couldn't make a virtual environment. On Debian and Ubuntu, install python3-venv.")
    # Byte-compiling all of scipy and dask would take as long as the rest, and most of it is never imported.
    flags = ["--quiet", "--no-compile", "--disable-pip-version-check", "--editable"]
    if run("python", "-m", "pip", "install", *flags, f".[{extra}]" if extra else "."):
        sys.exit(f"The install failed. If {VENV} was made by another Python, remove it and run this again.")
    stamp.write_text(wanted)
