"""Triton's compiler, for a GPU that need not be there."""

import functools
from typing import Any

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from torch_rdlse._runtime import gpu


@functools.cache
def _binder(kernel: Any) -> Any:
    backend = make_backend(GPUTarget("cuda", 80, 32))
    return create_function_from_signature(kernel.signature, kernel.params, backend)


def variant(kernel: Any, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Triton's own key for a launch: each argument's type, and what it is specialised on."""
    return tuple(_binder(kernel)(*arguments)[1])


def compile_for(architecture: int | str, kernel: Any, arguments: tuple[Any, ...]) -> Any:
    """A number is NVIDIA's, and a name such as ``"gfx942"`` is AMD's."""
    return _compiled(architecture, kernel, variant(kernel, arguments))


@functools.cache
def _compiled(architecture: int | str, kernel: Any, kinds: tuple[Any, ...]) -> Any:
    pairs = dict(zip(kernel.arg_names, kinds, strict=True))
    constants = {name: value for name, (kind, value) in pairs.items() if kind == "constexpr"}
    code = ASTSource(kernel, {name: kind for name, (kind, _) in pairs.items()}, constants)
    maker, lanes = ("cuda", 32) if isinstance(architecture, int) else ("hip", 64)
    return triton.compile(code, GPUTarget(maker, architecture, lanes), dict(gpu.OPTIONS))
