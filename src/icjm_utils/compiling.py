"""Numba's compiler, with a cache that is never stale and never required."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numba.extending
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc

# Sums may be reordered, but infinities and NaNs keep their meaning, since the sampler relies on them.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}
_INLINE: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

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


class _ForgivingCache(FunctionCache):
    """A cache that is damaged, or on a full or read-only disk, costs only the time to compile again."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def _cached(compiler: Any, function: Any) -> Any:
    function.__qualname__ += f"_{_salt(function)}"
    with suppress(RuntimeError):  # there is nowhere to write a cache, so each process compiles for itself
        compiler._cache = _ForgivingCache(function)
    return compiler


def compiled(function: Callable[..., Any]) -> Any:
    """For a function that Python calls, or that others call rarely."""
    return _cached(numba.njit(**_OPTIONS)(function), function)


def inlined(function: Callable[..., Any]) -> Any:
    """For a function that only compiled code calls."""
    return _cached(numba.njit(**_INLINE, **_OPTIONS)(function), function)


def in_place(function: Callable[..., Any]) -> Any:
    """As `inlined`, for one that neither makes nor returns an array, and so need not count references.

    `_nrt` is a private option of Numba. It stays because it saves about 15% of the CPU time of a fit.
    """
    options: dict[str, Any] = _INLINE | _OPTIONS | {"_nrt": False}
    return _cached(numba.njit(**options)(function), function)


def callback(signature: Any, function: Callable[..., Any]) -> Any:
    """A C function, compiled now."""
    c_function = _cached(CFunc(function, (signature.args, signature.return_type), {}, _OPTIONS), function)
    c_function.compile()
    return c_function
