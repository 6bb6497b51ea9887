"""Checks a GPU's results against the CPU's, and then times it: python -m benchmarks.gpu.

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
from .support.scenes import photograph

_TOLERANCE = {torch.float64: 1e-8, torch.float32: 2e-3}  # of the largest value


def _error(
    build: Callable[..., Any], inputs: dict[str, Tensor], device: str, share: float
) -> float:
    """The gap to the torch backend on the CPU, in the result or in any input's gradient.

    It is the largest among so great a ``share`` of the pixels.
    """
    found = []
    for backend, place in (("auto" if device == "mps" else "fused", device), ("torch", "cpu")):
        leaves = {name: x.to(place, copy=True).requires_grad_() for name, x in inputs.items()}
        result = build(backend=backend).to(place)(**leaves)
        grads = torch.autograd.grad(result.sin().sum(), [*leaves.values()], materialize_grads=True)
        found.append([x.detach().cpu() for x in (result, *grads)])
    gaps = [(a - b).abs() / b.abs().max().clamp(min=1) for a, b in zip(*found, strict=True)]
    return max(float(x.nan_to_num(1e9).quantile(share)) for x in gaps)


def check(device: str, small: bool) -> bool:
    """Every model, and the refiners, on sizes that fill no block."""
    torch.manual_seed(0)
    layers: dict[str, Any] = {
        name: partial(rd.RDLSE, model, 3) for name, model in list(MODELS.items())[:5]
    }
    layers |= {"Refine": rd.Refine, "pretrained": rd.Refine.pretrained}
    shapes = [(19, 23)] if small else [(67, 131), (19, 23, 29)]
    dtypes = [torch.float32] if device == "mps" else list(_TOLERANCE)[: 1 if small else None]
    rows = []
    for (name, build), shape, dtype in itertools.product(layers.items(), shapes, dtypes):
        phi, image = torch.rand(2, 2, 1, *shape, dtype=dtype)
        inputs = {"phi" if name in MODELS else "logits": 2 * phi - 1, "image": image}
        # In float32, rounding decides for a few pixels whether they belong to the band.
        share = 0.95 if (name, dtype) == ("pretrained", torch.float32) else 1
        error = _error(build, inputs, device, share)
        rows.append([name, shape, dtype, f"{error:.1e}", error <= _TOLERANCE[dtype]])
    print(table(["", "shape", "dtype", "error", "right"], rows), flush=True)
    return all(row[-1] for row in rows)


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


def _graphed(layer: rd.Refine, inputs: list[Tensor]) -> Callable[[], None]:
    expected, graph = layer(*inputs), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = layer(*inputs)
    graph.replay()
    if not torch.isclose(result, expected, atol=1e-2).float().mean() > 0.99:
        raise SystemExit("A CUDA graph disagrees with the eager call; please report this.")
    return graph.replay


@torch.no_grad()
def refiner_times(device: str, small: bool) -> None:
    rows = []
    for samples, classes in [(1, 3)] if small else [(1, 1), (8, 1), (1, 21)]:
        own = [x.repeat(samples, 1, 1, 1) for x in photograph(classes, 64 if small else 512)]
        inputs = [x.to(device) for x in own]
        layer = rd.Refine.pretrained(capacity=0.2 if classes == 1 else 0.8).to(device)
        runs: dict[str, Any] = {
            "CPU": partial(rd.Refine.pretrained(), *own),
            "default": partial(layer, *inputs),
            "torch backend": partial(rd.Refine.pretrained(backend="torch").to(device), *inputs),
        }
        runs |= {"CUDA graph": _graphed(layer, inputs)} if device == "cuda" else {}
        found = race({name: partial(_finished, run, device) for name, run in runs.items()})
        rows.append([samples, classes, *(f"{1e3 * x:.1f}" for x in found.values())])
    print(table(["Refine.pretrained(), ms: samples", "classes", *found], rows))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    usual = "mps" if torch.backends.mps.is_available() else "cuda"
    parser.add_argument("--device", choices=("cuda", "mps", "cpu"), default=usual)
    parser.add_argument("--small", action="store_true", help="a few small problems")
    device, small = vars(parser.parse_args(argv)).values()
    if not torch.get_device_module(device).is_available():
        raise SystemExit("This benchmark needs a GPU. benchmarks.ptx and .launches need none.")
    print(torch.cuda.get_device_name() if device == "cuda" else device, torch.__version__)
    if not check(device, small):
        raise SystemExit("A result differs from the CPU's; please report this table.")
    refiner_times(device, small)
    if device != "mps":  # which has no kernels to time
        times(device, small)


if __name__ == "__main__":
    main()
