"""One night's retraining, on any system. Run it with the Python that ooc is installed in.

Copy this and nightly.toml into a folder, and have exports arrive in its incoming/.
Each export becomes a batch and moves to done/. One that can't be read stays, and doesn't hold up the others.
If the new model is refused, tonight's batches leave the store and their files move to refused/.
The exit status is that of the last command that failed. See docs/retraining.md.
"""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

BAD_INPUT, REFUSED = 1, 3
TONIGHT = Path("tonight")  # each line is a batch that no model has been trained on yet, a space, and its file
TRAINED = Path("trained")


def ooc(command, *arguments):
    """Run a command, log what it says, and return its exit status and its output."""
    program = shutil.which(f"ooc-{command}", path=sysconfig.get_path("scripts")) or f"ooc-{command}"
    call = [program, "--config", "nightly.toml", *arguments]
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": sys.stderr}
    windowless = subprocess.CREATE_NO_WINDOW if sys.executable.endswith("pythonw.exe") else 0
    done = subprocess.run(call, **streams, encoding="utf-8", creationflags=windowless)
    print(done.stdout, end="")
    return done.returncode if done.returncode >= 0 else 128 - done.returncode, done.stdout


def drop_tonight():
    for line in TONIGHT.read_text(encoding="utf-8").splitlines():
        batch, name = line.split(" ", 1)
        if status := ooc("ingest", "--drop-batch", batch)[0]:
            return status
        if Path("done", name).exists():
            Path("done", name).replace(Path("refused", name))
    TONIGHT.unlink()
    return REFUSED


def night():
    status = 0
    for file in sorted(Path("incoming").glob("[!.]*")):
        print(f"{file}:")
        failure, result = ooc("ingest", "--json", file)
        if failure not in (0, BAD_INPUT):  # not this file's fault: a wrong call, a second run or a signal
            return failure
        status = failure or status
        if not failure:
            if batch := json.loads(result)["batch"]:
                with TONIGHT.open("a", encoding="utf-8") as tonight:
                    print(batch, file.name, file=tonight)
            file.replace(Path("done", file.name))

    failure, _ = ooc("train")
    if not failure:
        TONIGHT.unlink(missing_ok=True)
        TRAINED.touch()
    # Before the first good model, a low score means too little data, and dropping it would never help.
    elif failure == REFUSED and TRAINED.exists() and TONIGHT.exists():
        return drop_tonight()
    return failure or status


if __name__ == "__main__":
    os.chdir(Path(__file__).parent)
    for folder in ("incoming", "done", "refused"):
        Path(folder).mkdir(exist_ok=True)
    sys.stdout = sys.stderr = open("nightly.log", "a", 1, "utf-8", "backslashreplace")  # noqa: SIM115
    print("==", time.ctime())
    status = night()
    print("== exit status", status)
    sys.exit(status)
