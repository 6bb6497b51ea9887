"""Numba kernels: plain functions, compiled at their first call and cached on disk.

Importing this does not import Numba.
"""

import contextlib
import functools
import threading
import warnings
from collections import namedtuple
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from .cache import cache_entry, cache_of
from .fallback import KernelError
from .notice import compiling
from .threads import share

Function = TypeVar("Function", bound=Callable[..., Any])
f32 = np.float32

_new_helpers: list[Callable[..., Any]] = []
_registering = threading.Lock()


def in_float32(constants: Any) -> Any:
    """A dataclass's numbers in a form that a kernel can read, and that keeps it in float32."""
    values = {k: f32(x) if isinstance(x, float) else x for k, x in asdict(constants).items()}
    return namedtuple("Constants", values)(**values)


def helper(function: Function) -> Function:
    """Lets kernels call a function, which is inlined into them. It stays plain Python too."""
    _new_helpers.append(function)
    return function


def _register_helpers() -> None:
    from numba.extending import register_jitable

    register = register_jitable(forceinline=True, no_cfunc_wrapper=True, error_model="numpy")
    with _registering:
        while _new_helpers:
            register(_new_helpers.pop())


def _compile(function: Callable[..., Any], variant: str, build: Callable[[Any, bool], Any]) -> Any:
    """``build(function, cached)``, with the cache if that can be had."""
    try:
        _register_helpers()
        entry = cache_entry(function, variant)
        with compiling():
            with contextlib.suppress(Exception):  # the hooks have changed
                return build(entry, True)
            return build(entry, False)
    except Exception as error:
        raise KernelError.of(function.__name__, error) from error


def c_function(function: Callable[..., Any], signature: Any, *, variant: str = "") -> Any:
    """Compile a kernel that is called by its address, and needs neither the GIL nor arrays."""

    def build(entry: Any, cached: bool) -> Any:
        import numba
        from numba.core.ccallback import CFunc

        if not cached:
            return numba.cfunc(signature, error_model="numpy")(entry)
        options = {"error_model": "numpy", "_nrt": False}
        compiled: Any = CFunc(entry, (signature.args, signature.return_type), {}, options)
        compiled._cache = cache_of(entry, standalone=True)
        compiled.compile()
        return compiled

    return _compile(function, variant, build)


class Kernel:
    """A function of arrays and numbers. It frees the GIL while it runs."""

    def __init__(self, function: Callable[..., Any], *, exact: bool) -> None:
        self.function, self.exact = function, exact
        self._by_kinds: dict[tuple[Any, ...], Any] = {}
        self._by_signature = functools.cache(self._compiled)

    def __call__(self, *arguments: Any) -> Any:
        return self._for(arguments)(*arguments)

    def run(self, parts: int, *arguments: Any, serial_below: int = 0) -> None:
        """Call it as ``(*arguments, first, last)`` on ranges of its parts, on torch's threads.

        Tensors and arrays reach it as contiguous arrays, so one that it writes must be contiguous.
        Unless one has ``serial_below`` elements, one thread does it all.
        """
        values = [_contiguous(x) for x in arguments]
        work = functools.partial(self._for((*values, 0, 0)), *values)
        elements = max([getattr(x, "size", 0) for x in values])
        if elements < serial_below:
            work(0, parts)
        else:
            share(work, parts, elements=elements)

    def sweep(self, parts: int, *arguments: Any) -> None:
        """:meth:`run`, for a kernel that does so little with each number that threads pay late."""
        self.run(parts, *arguments, serial_below=2**20)

    def _for(self, arguments: tuple[Any, ...]) -> Any:
        # All that Numba's types depend on, which is quicker to find than they are.
        kinds = tuple(
            [
                (x.dtype, x.ndim, x.flags.num) if isinstance(x, np.ndarray) else type(x)
                for x in arguments
            ]
        )
        if (compiled := self._by_kinds.get(kinds)) is None:
            import numba

            compiled = self._by_signature(tuple(map(numba.typeof, arguments)))
            self._by_kinds[kinds] = compiled
        return compiled

    def _compiled(self, signature: tuple[Any, ...]) -> Any:
        def build(entry: Any, cached: bool) -> Any:
            import numba

            compiled = numba.njit(entry, nogil=True, fastmath=not self.exact, error_model="numpy")
            if cached:
                compiled._cache = cache_of(entry, standalone=False)
            compiled.compile(signature)
            compiled.disable_compile()
            return compiled

        try:
            return _compile(self.function, repr(signature), build)
        except KernelError as error:
            if not self.exact:
                raise
            message = f"torch_rdlse is using far slower plain Python: {error}."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            return self.function


def kernel(function: Callable[..., Any]) -> Kernel:
    """For a function that torch code defines. It may round in another way, and if it cannot be
    compiled, its :class:`KernelError` sends the call to the torch backend."""
    return Kernel(function, exact=False)


def exact_kernel(function: Callable[..., Any]) -> Kernel:
    """For a function that is its own definition. If it cannot be compiled, it runs as Python."""
    return Kernel(function, exact=True)


def _contiguous(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value if value.flags.c_contiguous else np.ascontiguousarray(value)
    return _contiguous(value.numpy(force=True)) if isinstance(value, Tensor) else value
