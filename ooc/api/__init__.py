"""The Python API, which `ooc` exports. It runs in the caller's process, so `memory` is what ooc may add to it."""

from ooc.runtime import ensure_kernel_cache

ensure_kernel_cache()
