"""numba's compiler, less the work that kernels don't need.

The other modules here build on numba's internals. So they are imported only under a release that they were tried on,
and OOC_COMPILER=numba turns them off.
"""

import functools
import os
from typing import Any

from numba import version_info  # type: ignore[attr-defined]

TRIED_RELEASES = {(0, 68)}
_DATA_FIELD = 4  # of an array's descriptor


@functools.cache
def uses_own_steps() -> bool:
    return version_info.short in TRIED_RELEASES and os.environ.get("OOC_COMPILER") != "numba"


def data_of(builder: Any, array: Any) -> Any:
    """The address of an array's first element."""
    return builder.extract_value(array, _DATA_FIELD)
