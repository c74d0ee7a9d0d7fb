"""Compile a hot loop with Numba: on first use, cached on disk, and free of the GIL."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import numba
from numba.core import caching, serialize
from numba.extending import is_jitted

#: A dispatcher of Numba, which has no annotations.
Compiled: TypeAlias = Any
#: Sums may run in any order, so that they vectorise.
_FAST_MATH = {"reassoc", "contract", "nsz"}


def compiled(function: Callable[..., Any]) -> Compiled:
    """Compile a function that Python calls.

    Pass it contiguous arrays, since each other layout or type compiles another version. It cannot
    make arrays of its own, and writes its results into those that it is given. Without Numba's
    reference counting, the package compiles in about a third less time.
    """
    return _cached(_compile(function, fastmath=_FAST_MATH))


def compiled_strictly(function: Callable[..., Any]) -> Compiled:
    """As ``compiled``, but with every operation rounded just as it is written."""
    return _cached(_compile(function, fastmath=False))


def compiled_helper(function: Callable[..., Any]) -> Compiled:
    """Compile a function that only other compiled functions call, which takes less time."""
    return _compile(function, fastmath=_FAST_MATH, no_cpython_wrapper=True)


def compiled_inline(function: Callable[..., Any]) -> Compiled:
    """As ``compiled_helper``, for one that mostly calls others, which would be optimised again."""
    return _compile(function, fastmath=_FAST_MATH, inline="always")


def _compile(function: Callable[..., Any], **options: Any) -> Compiled:
    # Numba names a cache file after the function, and would not notice a change in a function
    # that it calls from another file. So the name carries a checksum of all of them.
    visible: Any = filter(is_jitted, function.__globals__.values())
    callees = [callee.__qualname__ for callee in visible]
    checksum = zlib.crc32(" ".join(callees).encode(), _checksum(function.__globals__["__file__"]))
    function.__qualname__ += f"_{checksum:08x}"
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
    return numba.jit(function, **options)


def _cached(dispatcher: Compiled) -> Compiled:
    # With no writable folder anywhere, each process compiles for itself.
    with suppress(RuntimeError, AttributeError):
        dispatcher._cache = _ForgivingCache(dispatcher.py_func)
    return dispatcher


@cache
def _checksum(path: str) -> int:
    try:
        return zlib.crc32(Path(path).read_bytes())
    except OSError:  # in a zip file, which does not change
        return 0


class _CheckedCode(caching.CompileResultCacheImpl):
    """Saves machine code with a checksum, since damaged code could crash or compute wrongly."""

    def reduce(self, result: Any) -> tuple[int, bytes]:
        code = serialize.dumps(super().reduce(result))
        return zlib.crc32(code), code

    def rebuild(self, context: Any, saved: tuple[int, bytes]) -> Any:
        checksum, code = saved
        if zlib.crc32(code) != checksum:
            return None
        return super().rebuild(context, pickle.loads(code))


class _ForgivingCache(caching.FunctionCache):
    """Numba's cache, except that a full disk or a damaged file only means compiling again."""

    _impl_class = _CheckedCode

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            overload = super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None
        # Two processes that save different versions at once can write to the same file.
        return overload if overload and overload.signature.args == tuple(signature) else None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)
