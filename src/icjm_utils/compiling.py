"""Numba's compiler, with a cache that is never stale and never required."""

import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numba.extending

# Sums may be reordered, but infinities and NaNs keep their meaning, since the sampler relies on them.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp", "nsz"}}

# Compiled code calls an intrinsic without its first argument, which type checkers cannot follow.
intrinsic: Any = numba.extending.intrinsic


@cache
def _folder_checksum(folder: Path) -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(folder.glob("[!.]*.py"))))


def _salt(function: Any) -> str:
    """Numba notices a change to a function's own file only. This covers its folder and all that it names."""
    named = [function.__globals__.get(name) for name in function.__code__.co_names]
    constants = [value for value in named if isinstance(value, int | float | str | tuple)]
    called = [value.py_func.__qualname__ for value in named if hasattr(value, "py_func")]
    content = (_folder_checksum(Path(function.__code__.co_filename).parent), constants, called)
    return f"{zlib.crc32(repr(content).encode()):x}"


def _compile(compiler: Callable[..., Any], function: Any) -> Any:
    function.__qualname__ += f"_{_salt(function)}"
    try:
        return compiler(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # there is nowhere to write a cache, so each process compiles for itself
        return compiler(**_OPTIONS)(function)


def compiled(function: Callable[..., Any]) -> Any:
    """For a function that Python calls, or that others call rarely."""
    return _compile(numba.njit, function)


def inlined(function: Callable[..., Any]) -> Any:
    """For a function that only compiled code calls."""
    return _compile(
        partial(numba.njit, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True), function
    )


def callback(signature: Any, function: Callable[..., Any]) -> Any:
    """A C function, compiled now."""
    return _compile(partial(numba.cfunc, signature), function)
