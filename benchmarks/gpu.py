"""Times torch, torch.compile and the fused kernels on a GPU: python -m benchmarks.gpu."""

import itertools
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import torch_rdlse as rd

from .common import race, table, verdict
from .peers import compiled
from .speed import MODELS, label, scene, step_inputs


def _run(
    layer: Callable[..., Tensor], phi: Tensor, inputs: dict[str, Tensor], backward: bool
) -> None:
    result = layer(phi.detach().requires_grad_(backward), **inputs)
    if backward:
        result.backward(phi)
    torch.cuda.synchronize()


def main() -> None:
    if not torch.cuda.is_available():
        raise SystemExit("This benchmark needs a CUDA device.")
    rows = []
    scenes = [[field.cuda() for field in scene(*size)] for size in ((32, 512, 2), (4, 128, 3))]
    for (phi, image), (name, model), backward in itertools.product(
        scenes, MODELS.items(), (False, True)
    ):
        eager = rd.RDLSE(model, 10 if backward else 50, backend="torch")
        fused = rd.RDLSE(model, eager.steps, backend="fused")
        layers: dict[str, Callable[..., Tensor]] = {
            "fused": fused,
            "torch": eager,
            "compiled": compiled(eager),
        }
        inputs = step_inputs(model, image)
        times = race(
            {key: partial(_run, run, phi, inputs, backward) for key, run in layers.items()}
        )
        ratios = (
            verdict(times["torch"] / times["fused"], 10),
            verdict(times["compiled"] / times["fused"], 2),
        )
        rows.append(
            [name, label(phi), backward, f"{1e3 * times['fused'] / eager.steps:.3f}", *ratios]
        )
    print(torch.cuda.get_device_name())
    print(
        table(
            ["", "size", "backward", "fused, ms a step", "against torch", "against compiled"], rows
        )
    )


if __name__ == "__main__":
    main()
