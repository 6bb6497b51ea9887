"""Numba compilation with an on-disk cache that cannot go stale and is not required."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba


@functools.cache
def _source_digest() -> bytes:
    # Numba watches only the file of the function itself, but a kernel's code comes from many.
    package = Path(__file__).parents[2]
    files = [package / "_terms.py", *sorted((package / "_fused").rglob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files if file.exists())).digest()


def compile_cached(
    function: Callable[..., Any], signature: Any, *, variant: str = "", callback: bool = False
) -> Any:
    """Compile a function that runs without the GIL; a ``callback`` is called by its address."""
    digest = hashlib.sha256(_source_digest() + variant.encode()).hexdigest()[:16]
    function.__qualname__ = f"{function.__name__}_{digest}"
    decorator = numba.cfunc if callback else functools.partial(numba.njit, nogil=True)
    try:
        return decorator(signature, cache=True, error_model="numpy")(function)
    except (RuntimeError, OSError, EOFError):  # no folder can be written, or a cache file is cut
        return decorator(signature, error_model="numpy")(function)
