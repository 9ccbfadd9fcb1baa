"""The installed commands. Each imports its module here, so that Ctrl-C during the imports prints no traceback."""

import gc
from collections.abc import Callable
from importlib import import_module


def _command(module: str) -> Callable[[], int]:
    def run() -> int:
        try:
            return import_module(f"ooc.cli.{module}").main()
        except KeyboardInterrupt:
            return 130
        finally:
            gc.freeze()  # The process ends here, and a last search for garbage would only delay that.

    return run


ingest = _command("ingest")
train = _command("train")
predict = _command("predict")
evaluate = _command("evaluate")
inspect = _command("inspect")
