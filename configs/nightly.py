"""One night's retraining, on any system. Run it with the Python that ooc is installed in.

Copy this and nightly.toml into a folder, and have exports arrive in its incoming/. Each is ingested alone and moves
to done/, so one that can't be read or is refused stays there and doesn't hold up the others. All that ooc says goes to
nightly.log. The exit status is that of the last command that failed. See docs/retraining.md.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import time
from pathlib import Path


def ooc(log, command, *arguments):
    """Run a command, and return its exit status."""
    program = shutil.which(f"ooc-{command}", path=sysconfig.get_path("scripts")) or f"ooc-{command}"
    windowless = subprocess.CREATE_NO_WINDOW if sys.executable.endswith("pythonw.exe") else 0
    call = [program, "--config", "nightly.toml", *arguments]
    status = subprocess.call(call, stdin=subprocess.DEVNULL, stdout=log, stderr=log, creationflags=windowless)
    return status if status >= 0 else 128 - status


def night(log):
    status = 0
    for file in sorted(Path("incoming").glob("[!.]*")):
        print(f"{file}:", file=log)
        failure = ooc(log, "ingest", file)
        if failure == 0:
            file.replace(Path("done", time.strftime("%Y-%m-%d %H%M%S ") + file.name))
        elif failure in (1, 3):
            status = failure
        else:  # not this file's fault: a wrong call, a second run or a signal
            return failure
    return ooc(log, "train") or status


if __name__ == "__main__":
    os.chdir(Path(__file__).parent)
    for folder in ("incoming", "done"):
        Path(folder).mkdir(exist_ok=True)
    with open("nightly.log", "a", buffering=1, encoding="utf-8", errors="backslashreplace") as log:
        print("==", time.ctime(), file=log)
        status = night(log)
        print("== exit status", status, file=log)
    if status:
        print(f"The night failed with exit status {status}. See {Path('nightly.log').resolve()}", file=sys.stderr)
    sys.exit(status)
