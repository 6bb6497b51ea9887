"""Memory and start-up time. What needs a fresh process gets one."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable

import torch
from torch import Tensor, nn

_SETUP = "import time, torch, torch_rdlse as rd; torch.set_num_threads(2)\n"
_PEAK = """
def kilobytes(key):
    return int(next(line for line in open("/proc/self/status") if key in line).split()[1])

layer = rd.RDLSE(rd.{model}, {steps})
layer(torch.randn(1, 1, 64, 64, 64), torch.rand(1, 1, 64, 64, 64))
phi, image = torch.randn(1, 1, 256, 256, 256), torch.rand(1, 1, 256, 256, 256)
before = kilobytes("VmRSS")
layer(phi, image)
print(1024 * (kilobytes("VmHWM") - before) / phi.nbytes)
"""
_WHOLE = """
{setup}
start = time.perf_counter()
{call}
print(time.perf_counter() - start)
print(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
"""
_FIRST = """
phi, start = torch.randn(1, 1, 256, 256), time.perf_counter()
rd.RDLSE(rd.ChanVese(), 10)(phi, phi)
print(time.perf_counter() - start)
"""


def measure(code: str, **environment: str) -> float:
    """The number that ``code`` prints."""
    command = [sys.executable, "-c", _SETUP + code]
    return float(subprocess.check_output(command, env=os.environ | environment))


def peak_fields(model: str, steps: int) -> float:
    """The peak resident memory of a call without gradients, in fields. Linux only."""
    return measure(_PEAK.format(model=model, steps=steps))


def seconds_and_peak(setup: str, call: str) -> tuple[float, float]:
    """The time of a call in a fresh process, and the most bytes that the process ever held."""
    code = _SETUP + _WHOLE.format(setup=setup, call=call)
    seconds, kilobytes = subprocess.check_output([sys.executable, "-c", code]).split()
    return float(seconds), 1024 * float(kilobytes)


def first_call() -> tuple[float, float]:
    """Seconds for the first call after the import, with an empty cache and with a full one."""
    with tempfile.TemporaryDirectory() as cache:
        return measure(_FIRST, NUMBA_CACHE_DIR=cache), measure(_FIRST, NUMBA_CACHE_DIR=cache)


def saved_fields(layer: nn.Module, phi: Tensor, image: Tensor) -> float:
    """What autograd keeps for the backward pass, in fields."""
    return kept_bytes(lambda: layer(phi.clone().requires_grad_(), image)) / phi.nbytes


def kept_bytes(run: Callable[[], Tensor]) -> int:
    """Of the memory that autograd holds for the backward pass."""
    sizes = {}

    def pack(tensor: Tensor) -> Tensor:
        sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda x: x):
        run()
    return sum(sizes.values())
