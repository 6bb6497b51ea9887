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
    files = [package / "_equation/terms.py", *sorted((package / "_fused").rglob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files if file.exists())).digest()


def _quick_cache(function: Callable[..., Any]) -> Any:
    """A cache that loads without first importing all that Numba can compile, in most of a second.

    It rests on Numba's private hooks.
    """
    from numba.core.caching import FunctionCache

    class QuickCache(FunctionCache):
        def load_overload(self, signature: Any, context: Any) -> Any:
            try:
                return self._load_overload(signature, context)
            except Exception:  # a file that is cut short or damaged raises all kinds
                self.flush()  # so that it is written anew
                return None

    return QuickCache(function)


def compile_cached(function: Callable[..., Any], signature: Any, *, variant: str = "") -> Any:
    """Compile a C function that needs neither the GIL nor Numba's runtime."""
    digest = hashlib.sha256(_source_digest() + variant.encode()).hexdigest()[:16]
    function.__qualname__ = f"{function.__name__}_{digest}"

    options = {"error_model": "numpy", "_nrt": False}
    try:
        from numba.core.ccallback import CFunc

        compiled: Any = CFunc(function, (signature.args, signature.return_type), {}, options)
        compiled._cache = _quick_cache(function)
        compiled.compile()
        return compiled
    except Exception:  # no folder can be written, or the hooks have changed
        return numba.cfunc(signature, error_model="numpy")(function)
