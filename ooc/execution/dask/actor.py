"""The object that stays on a dask worker between rounds. The scheduler imports this module too, so it is light."""

import pickle
import weakref
from contextlib import ExitStack
from typing import Any

from ooc.runtime import ensure_kernel_cache
from ooc_ingest.base.errors import OocError


class PartitionActor:
    """Holds one share's state. dask drops it when its client leaves, and then its files go too.

    Messages are pickled here rather than by dask: once for all workers, and into writable arrays, as kernels need.
    """

    def __init__(self) -> None:
        ensure_kernel_cache()
        self._stack = ExitStack()
        self._share: Any = None
        weakref.finalize(self, self._stack.close)

    def call(self, message: bytes) -> bytes:
        """Returns an error or None, the method's result, and the bytes of columns that it read."""
        method, arguments = pickle.loads(message)
        try:
            if method in ("open", "leave"):
                self._share = None
                self._stack.close()
                if method == "leave":
                    return pickle.dumps((None, None, 0))
                kind, *arguments = arguments
                self._share = kind(self._stack, *arguments)
                return pickle.dumps((None, self._share.plan, 0))
            before = self._share.shard.bytes_read
            result = getattr(self._share, method)(*arguments)
            return pickle.dumps((None, result, self._share.shard.bytes_read - before), pickle.HIGHEST_PROTOCOL)
        except (OocError, OSError, MemoryError) as error:  # raised, they would look like the loss of the worker
            return pickle.dumps((error, None, 0))
