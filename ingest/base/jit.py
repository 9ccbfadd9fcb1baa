"""The decorators that compile kernels, and their cache on disk."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import pickle
import re
import sys
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import config, njit
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from ooc_ingest.base.compiler import uses_own_steps
from ooc_ingest.base.durable import lock_file
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.system import remove_and_close

KERNELS: list[Any] = []  # of the modules imported so far
_WAIT_SECONDS, _MOST_WAITS = 0.02, 1500  # in case the other process is suspended
_IMPORT = re.compile(rb"^from (ooc[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@functools.cache
def _compiler_options() -> dict[str, Any]:
    if config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise UsageError("ooc needs numba's compiler. Unset NUMBA_DISABLE_JIT.")
    if not uses_own_steps():
        return {"no_cfunc_wrapper": True}
    from ooc_ingest.base.compiler.pipeline import KernelCompiler

    return {"no_cfunc_wrapper": True, "pipeline_class": KernelCompiler}


@functools.cache
def _source_of(module: str) -> tuple[bytes, list[str]]:
    """A loaded module's checksum, and the names of what it imports from ooc."""
    path = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    text = path.read_bytes() if path.is_file() else b""
    imported = (
        (package + name).decode()
        for package, names in _IMPORT.findall(text)
        for name in (b"", *(b"." + word for word in re.findall(rb"\w+", names)))
    )
    return hashlib.sha256(text).digest(), [name for name in imported if name in sys.modules]


@functools.cache
def source_stamp(module: str) -> str:
    """A checksum of a module and of all that it imports: whatever its kernels may call or take a constant from."""
    modules = [module]
    for name in modules:
        modules += [other for other in dict.fromkeys(_source_of(name)[1]) if other not in modules]
    return hashlib.sha256(b"".join(_source_of(name)[0] for name in modules)).hexdigest()


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4)


class _CacheFile(IndexDataCacheFile):
    """numba doesn't sync its files, so a power cut can leave them empty or cut. A damaged entry counts as missing."""

    def load(self, key: Any) -> Any:
        try:
            return super().load(key)
        except Exception:  # unpickling damaged bytes can raise any
            return None

    def _dump(self, value: Any) -> bytes:
        data = super()._dump(value)
        return data + _checksum(data)  # where pickle doesn't look

    def _load_data(self, name: str) -> Any:
        data = Path(self._data_path(name)).read_bytes()
        return pickle.loads(data) if _checksum(data[:-4]) == data[-4:] else None

    def save(self, key: Any, data: Any) -> None:
        """numba writes the index first, and until the data follows it, a reader would take an older version's code."""
        self._save_data(self._data_name(1), data)
        self._save_index({key: self._data_name(1)})


class _KernelCache(FunctionCache):
    """numba stamps only a kernel's own file, and would go on running old code from the others.

    Each signature has its own index, since two processes that add to one index can mix up its entries.
    """

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._stamp = source_stamp(function.__module__)
        self.locks = contextlib.ExitStack()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba would first import all that compiling needs, which is a third of a command's start-up."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context) or self._wait_for(signature, context)

    def _wait_for(self, signature: Any, context: Any) -> Any:
        """Let another process finish a kernel that it is compiling. Otherwise lock it, for this one to compile."""
        lock = Path(self._cache_file._index_path).with_suffix(".lock")
        with contextlib.suppress(OSError):
            for _ in range(_MOST_WAITS):
                if (descriptor := lock_file(lock, os.O_RDWR | os.O_CREAT)) is not None:
                    self.locks.callback(remove_and_close, lock, descriptor)
                    break
                time.sleep(_WAIT_SECONDS)
        return self._load_overload(signature, context)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        key = super()._index_key(signature, codegen)
        variant = hashlib.sha256(repr((signature, codegen.magic_tuple(), uses_own_steps())).encode()).hexdigest()[:12]
        self._cache_file = _CacheFile(self._cache_path, f"{self._impl.filename_base}.{variant}", self._stamp)
        return key


def cached_result(function: Callable[..., bytes]) -> Callable[..., bytes]:
    """Keep a function's results in the kernel cache, where it is its imports that take the time."""

    def result(*arguments: object) -> bytes:
        cache = _KernelCache(function)
        name = ".".join([function.__name__, *map(str, arguments)])
        file = _CacheFile(cache.cache_path, name, source_stamp(function.__module__))
        if (found := file.load(arguments)) is None:
            found = function(*arguments)
            with contextlib.suppress(OSError):
                file.save(arguments, found)
        return found

    return functools.cache(result)


def _keep_on_disk(dispatcher: Any) -> None:
    cache, load_or_compile = _KernelCache(dispatcher.py_func), dispatcher.compile

    def then_unlock(signature: Any) -> Any:
        with global_compiler_lock, cache.locks:
            return load_or_compile(signature)

    dispatcher._cache, dispatcher.compile = cache, then_unlock
    KERNELS.append(dispatcher)


def _decorator(cached: bool, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = njit(**_compiler_options(), **options)(function)
        if options.get("inline"):
            function.is_inlined = True  # type: ignore[attr-defined]
        if cached:
            _keep_on_disk(dispatcher)

        @functools.cache
        def as_callee(caller_counts_references: bool) -> Any:
            """What other kernels call in its place. It has no machine code of its own."""
            settings: dict[str, Any] = options | {"no_cpython_wrapper": True}
            if settings.pop("inline", None):
                settings |= {"forceinline": True, "_nrt": caller_counts_references}
            elif not caller_counts_references:
                return as_callee(True)
            return njit(**_compiler_options(), **settings)(function)

        dispatcher.as_callee = as_callee
        return dispatcher

    return decorate


kernel = _decorator(True, nogil=True, error_model="numpy", _nrt=True)
# For a kernel that must never count references, which is atomic and slow. It can't allocate.
lean_kernel = _decorator(True, nogil=True, error_model="numpy", _nrt=False)
# For what only kernels call. Both are inlined, since a call would pass seven words for each array. A `helper` can't
# allocate.
inlined = _decorator(False, inline="always", error_model="numpy")
helper = _decorator(False, _nrt=False, forceinline=True, no_cpython_wrapper=True)
