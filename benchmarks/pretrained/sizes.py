"""The pretrained refiner on large photographs, and exported: python -m benchmarks.pretrained.sizes.

It needs no data.
"""

import tempfile
import time
from functools import partial
from pathlib import Path

import torch

import torch_rdlse as rd

from ..support.common import race, table, verdict
from ..support.resources import seconds_and_peak
from ..support.scenes import photograph

_SIDES = 1280, 4000
_SETUP = """
from benchmarks.support.scenes import large_photograph
torch.set_grad_enabled(False)
layer, (logits, image) = rd.Refine.pretrained(), large_photograph({side}, tiled={tiled})
layer(logits[..., :40, :40], image[..., :640, :640])
"""


def large() -> str:
    """Each call has a process of its own, whose peak includes torch and the inputs."""
    rows = []
    for name, tiled in (("enlarged", False), ("tiled", True)):
        setups = [_SETUP.format(side=side, tiled=tiled) for side in _SIDES]
        runs = [[seconds_and_peak(x, "layer(logits, image)") for x in setups] for _ in range(3)]
        (small, _), (seconds, peak) = (min(x) for x in zip(*runs, strict=True))
        ratio = verdict(seconds / small * (_SIDES[0] / _SIDES[1]) ** 2, 1.3, at_most=True)
        rows.append([name, f"{small:.2f}", f"{seconds:.2f}", ratio, f"{peak / 1e9:.2f} (< 1.5)"])
    return table(["One mask", "1.6 MP, s", "16 MP, s", "time a pixel", "peak, GB"], rows)


@torch.no_grad()
def exported() -> str:
    import onnxruntime

    layer, inputs = rd.Refine.pretrained().eval(), photograph(1)
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        torch.onnx.export(layer, inputs, Path(folder, "layer.onnx"), verbose=False)
        seconds, options = time.perf_counter() - start, onnxruntime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        session = onnxruntime.InferenceSession(Path(folder, "layer.onnx"), options)
    feed = {port.name: x.numpy() for port, x in zip(session.get_inputs(), inputs, strict=True)}
    runs = {
        "eager": partial(layer, *inputs),
        "torch.compile": partial(torch.compile(layer), *inputs),
        "ONNX Runtime": partial(session.run, None, feed),
        'backend="torch"': partial(rd.Refine.pretrained(backend="torch"), *inputs),
    }
    times = race(runs, seconds=1)
    ratio = verdict(times["ONNX Runtime"] / times["eager"], 3, at_most=True)
    row = ["512²", *(f"{1e3 * x:.0f}" for x in times.values()), ratio, f"{seconds:.0f} (< 60)"]
    return table(["ms", *times, "ONNX Runtime over eager", "export, s"], [row])


if __name__ == "__main__":
    torch.set_num_threads(2)
    for section in (large, exported):
        print(section(), flush=True)
