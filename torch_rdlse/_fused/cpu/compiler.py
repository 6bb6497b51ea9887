"""Numba compilation with an on-disk cache that cannot go stale and is not required."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc


@functools.cache
def _source_digest() -> bytes:
    # Numba watches only the file of the function itself, but a kernel's code comes from many.
    package = Path(__file__).parents[2]
    files = [package / "_equation/terms.py", *sorted((package / "_fused").rglob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files if file.exists())).digest()


class _QuickCache(FunctionCache):
    """Loads without first importing all that Numba can compile, which takes most of a second."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        return self._load_overload(signature, context)


def compile_cached(function: Callable[..., Any], signature: Any, *, variant: str = "") -> Any:
    """Compile a C function that needs neither the GIL nor Numba's runtime."""
    digest = hashlib.sha256(_source_digest() + variant.encode()).hexdigest()[:16]
    function.__qualname__ = f"{function.__name__}_{digest}"

    def build(cached: bool) -> Any:
        options = {"error_model": "numpy", "_nrt": False}
        compiled: Any = CFunc(function, (signature.args, signature.return_type), {}, options)
        if cached:
            compiled._cache = _QuickCache(function)
        compiled.compile()
        return compiled

    try:
        return build(True)
    except (RuntimeError, OSError, EOFError):  # no folder can be written, or a cache file is cut
        return build(False)
