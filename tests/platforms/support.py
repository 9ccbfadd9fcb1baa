import sys

import pytest

from ooc_ingest.base import system

only_on_windows = pytest.mark.skipif(sys.platform != "win32", reason="it tests a call to Windows")


def skip_unless_open_files_are_replaced(folder):
    """Only wine is excused. On Windows itself the test must pass."""
    if sys.platform != "win32":
        return
    import ctypes

    if hasattr(ctypes.WinDLL("ntdll"), "wine_get_version"):
        old, new = folder / "old", folder / "new"
        old.touch(), new.touch()
        with system.open_replaceable(old):
            works = system.windows.rename_over_open_file(new, old)
        old.unlink(), new.unlink(missing_ok=True)
        if not works:
            pytest.skip("this wine can't rename over an open file, as Windows 10 can")
