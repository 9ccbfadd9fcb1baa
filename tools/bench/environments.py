"""The peers' virtual environments, each built on first use, apart from ooc's own."""

import fcntl
import subprocess
import sys
from pathlib import Path

# Each inner list is one `pip install`. lightning builds only against old numpy, scipy and Cython.
INSTALLS = {
    "peers": [["scikit-learn==1.9.*", "python-crfsuite", "liblinear-official", "matplotlib"]],
    "classifiers": [["scikit-learn==1.9.*", "omikuji", "napkinxc"]],
    "vw": [["vowpalwabbit"]],
    "pecos": [["--no-deps", "libpecos"], ["numpy<2", "scipy<1.14", "scikit-learn"]],
    "lightning": [
        ["numpy<1.24", "setuptools<60", "cython<3", "scipy<1.11", "scikit-learn<1.3", "wheel"],
        ["--no-build-isolation", "--no-deps", "sklearn-contrib-lightning"],
    ],
}


def python_of(name: str, work: Path) -> Path:
    """The interpreter of environment `name`, installed now if it is missing or its list has changed."""
    folder = work / "venvs" / name
    python, stamp, wanted = folder / "bin" / "python", folder / "installed.txt", repr(INSTALLS[name])
    folder.parent.mkdir(parents=True, exist_ok=True)
    with open(folder.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Two lanes may want it at once.
        if not stamp.exists() or stamp.read_text() != wanted:
            print(f"installing the {name} environment in {folder}", file=sys.stderr)
            subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
            for packages in INSTALLS[name]:
                subprocess.run(
                    [python, "-m", "pip", "install", "-qq", "--disable-pip-version-check", *packages], check=True
                )
            stamp.write_text(wanted)
    return python
