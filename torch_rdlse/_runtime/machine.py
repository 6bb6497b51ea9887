"""What Numba lacks for threads that share work: atomics, raw pointers and a polite wait."""

import ctypes
import platform
import sys
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .vectors import I32, I64, call

_X86 = platform.machine().lower() in ("x86_64", "amd64")
FLUSH_DENORMALS = 0x8040

if sys.platform == "win32":
    _yield = ctypes.windll.kernel32.SwitchToThread
else:
    _yield = ctypes.CDLL(None).sched_yield
# Called by name, since an address in the code would keep it out of the cache.
binding.add_symbol("torch_rdlse_yield", ctypes.cast(_yield, ctypes.c_void_p).value)


@intrinsic
def yield_cpu(_: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        call(builder, "torch_rdlse_yield", I32)

    return types.void(), generate


@intrinsic
def fetch_add(_: Any, address: Any, amount: Any) -> Any:
    """Atomically add to the int64 at an address, and return what it held."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = builder.inttoptr(arguments[0], I64.as_pointer())
        return builder.atomic_rmw("add", pointer, arguments[1], "seq_cst")

    return types.int64(types.int64, types.int64), generate


@intrinsic
def pointer_to(_: Any, address: Any, dtype: Any) -> Any:
    kind = types.CPointer(dtype.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(kind))

    return kind(types.int64, dtype), generate


@intrinsic
def call_kernel(_: Any, kernel: Any, table: Any) -> Any:
    """Call a tile kernel, given its address and its table."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [I64.as_pointer()])
        function = builder.inttoptr(arguments[0], kind.as_pointer())
        builder.call(function, [arguments[1]])

    return types.void(types.int64, table), generate


@intrinsic
def swap_float_mode(_: Any, keep: Any, add: Any) -> Any:
    """On x86, set this thread's MXCSR to ``old & keep | add`` and return the old value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not _X86:
            return I32(0)
        slot = cgutils.alloca_once(builder, I32)
        address = builder.bitcast(slot, cgutils.voidptr_t)  # up to LLVM 15, pointers have types
        call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), address)
        old = builder.load(slot)
        builder.store(builder.or_(builder.and_(old, arguments[0]), arguments[1]), slot)
        call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), address)
        return old

    return types.int32(types.int32, types.int32), generate
