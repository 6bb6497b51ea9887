"""Checks the kernels against torch on a GPU, and then times them: python -m benchmarks.gpu.

With ``--device cpu --small`` it tries itself out on the CPU's kernels.
"""

import argparse
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torch_rdlse as rd

from .speed import MODELS, label, scene, step_inputs
from .support.common import race, table, verdict
from .support.peers import compiled

_TOLERANCE = {torch.float64: 1e-8, torch.float32: 2e-3}  # of the largest value


def _error(build: Callable[..., Any], inputs: dict[str, Tensor]) -> float:
    """The largest gap between the backends, in the result or in any input's gradient."""
    found = []
    for backend in ("fused", "torch"):
        leaves = {name: x.clone().requires_grad_() for name, x in inputs.items()}
        result = build(backend=backend).to(inputs["image"].device)(**leaves)
        loss = result.sin().sum()
        found.append(
            [result, *torch.autograd.grad(loss, [*leaves.values()], materialize_grads=True)]
        )
    gaps = [(a - b).abs().max() / b.abs().max().clamp(min=1) for a, b in zip(*found, strict=True)]
    return float(torch.stack(gaps).detach().nan_to_num(torch.inf).max())


def check(device: str, small: bool) -> bool:
    """Every model, and the refiners, on sizes that fill no block."""
    torch.manual_seed(0)
    layers: dict[str, Any] = {
        name: partial(rd.RDLSE, model, 3) for name, model in list(MODELS.items())[:5]
    }
    layers |= {"Refine": rd.Refine, "pretrained": rd.Refine.pretrained}
    shapes = [(19, 23)] if small else [(67, 131), (19, 23, 29)]
    dtypes, rows, passed = [torch.float64] if small else list(_TOLERANCE), [], True
    for (name, build), shape, dtype in itertools.product(layers.items(), shapes, dtypes):
        phi, image = torch.rand(2, 2, 1, *shape, dtype=dtype, device=device)
        error = _error(build, {"phi" if name in MODELS else "logits": 2 * phi - 1, "image": image})
        passed &= error <= _TOLERANCE[dtype]
        rows.append(
            [name, shape, dtype, f"{error:.1e}", "ok" if error <= _TOLERANCE[dtype] else "WRONG"]
        )
    print(table(["", "shape", "dtype", "error", ""], rows), flush=True)
    return passed


def _finished(work: Callable[[], Any], device: str) -> None:
    work()
    torch.get_device_module(device).synchronize()


def _run(
    layer: Callable[..., Tensor], phi: Tensor, inputs: dict[str, Tensor], backward: bool
) -> None:
    result = layer(phi.detach().requires_grad_(backward), **inputs)
    if backward:
        result.backward(phi)


def bandwidth(device: str) -> float:
    """Bytes a second, read and written, in a copy far larger than the caches."""
    source, target = torch.zeros(2, 2**26, device=device)
    copy = partial(_finished, partial(target.copy_, source), device)
    return 2 * source.nbytes / race({"": copy})[""]


def times(device: str, small: bool) -> None:
    rows, rate = [], bandwidth(device)
    sizes = [(1, 64, 2)] if small else [(32, 512, 2), (4, 128, 3)]
    models = list(MODELS.items())[: 1 if small else None]
    for size, (name, model), backward in itertools.product(sizes, models, (False, True)):
        phi, image = (field.to(device) for field in scene(*size))
        eager, inputs = (
            rd.RDLSE(model, 10 if backward else 50, backend="torch"),
            step_inputs(model, image),
        )
        layers = rd.RDLSE(model, eager.steps, backend="fused"), eager, compiled(eager)
        runs = (partial(_finished, partial(_run, x, phi, inputs, backward), device) for x in layers)
        fused, plain, inductor = race(dict(zip("abc", runs, strict=True))).values()
        # A step must read φ and its one field, and write φ. Its adjoint reads three and writes one.
        fields = (2 + (name != "Motion")) * (1 + backward) + backward
        limit = eager.steps * fields * phi.nbytes / rate
        ratios = verdict(plain / fused, 10), verdict(inductor / fused, 2), f"{limit / fused:.0%}"
        rows.append([name, label(phi), backward, f"{1e3 * fused / eager.steps:.3f}", *ratios])
    against = ["against torch", "against compiled", f"of the limit at {rate / 1e9:.0f} GB/s"]
    print(table(["", "size", "backward", "fused, ms a step", *against], rows))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda")
    parser.add_argument("--small", action="store_true", help="a few small problems")
    device, small = vars(parser.parse_args(argv)).values()
    if device == "cuda" and not torch.cuda.is_available():
        raise SystemExit("This benchmark needs a CUDA device. benchmarks.ptx needs none.")
    print(torch.cuda.get_device_name() if device == "cuda" else "CPU")
    if not check(device, small):
        raise SystemExit("A kernel disagrees with the torch backend; please report this table.")
    times(device, small)


if __name__ == "__main__":
    main()
