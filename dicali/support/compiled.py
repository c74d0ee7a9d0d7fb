"""Compile a hot loop with Numba: on first use, cached on disk, and free of the GIL."""

import gc
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.extending import is_jitted


def compiled(function: Callable[..., Any]) -> Any:
    """Compile ``function``, with its sums free to run in any order so that they vectorise.

    Call it with contiguous float64 and int64 arrays only. Another type would compile a second
    version, and two processes that cache different versions at once can confuse them.
    """
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def compiled_strictly(function: Callable[..., Any]) -> Any:
    """As ``compiled``, but with every operation rounded just as it is written."""
    return _compile(function, fastmath=False)


def _compile(function: Callable[..., Any], fastmath: Any) -> Any:
    # Numba names a cache file after the function, and would not notice a change in a function
    # that it calls from another file. So the name carries a checksum of all of them.
    visible: Any = filter(is_jitted, function.__globals__.values())
    callees = [callee.__qualname__ for callee in visible]
    checksum = zlib.crc32(" ".join(callees).encode(), _checksum(function.__globals__["__file__"]))
    function.__qualname__ += f"_{checksum:08x}"
    options: Any = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.jit(function, fastmath=fastmath, **options)
    # With no writable folder anywhere, each process compiles for itself.
    with suppress(RuntimeError, AttributeError):
        dispatcher.enable_caching()
    return dispatcher


@cache
def _checksum(path: str) -> int:
    try:
        return zlib.crc32(Path(path).read_bytes())
    except OSError:  # in a zip file, which does not change
        return 0


class _PauseCollector(event.Listener):
    """Compiling makes millions of objects, and searching them for garbage takes a tenth of it."""

    def __init__(self) -> None:
        self.paused_by: list[Any] = []

    def on_start(self, compiling: Any) -> None:
        if gc.isenabled() and compiling.data["dispatcher"].__module__.startswith("dicali."):
            gc.disable()
            self.paused_by = [compiling.data["dispatcher"]]

    def on_end(self, compiling: Any) -> None:
        if compiling.data["dispatcher"] in self.paused_by:
            gc.enable()
            self.paused_by = []


event.register("numba:compile", _PauseCollector())
