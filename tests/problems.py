"""The one list of problems that every backend runs, and other shared helpers."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import torch

import torch_rdlse as rd

ROOT = Path(__file__).parents[1]


class Problem(NamedTuple):
    model: object
    per_pixel: tuple = ()
    per_sample: tuple = ()
    channels: int = 0
    fields: tuple = ()
    signed: tuple = ()

    def inputs(self, shape, *, batch=2, dtype=torch.float64, device="cpu", seed=0):
        generator = torch.Generator().manual_seed(seed)

        def uniform(low, high, *size):
            values = torch.rand(size, generator=generator, dtype=torch.float64)
            return (low + (high - low) * values).to(device, dtype)

        inputs = {"phi": uniform(-1.5, 1.5, batch, 1, *shape)}
        if self.channels:
            inputs["image"] = uniform(0, 1, batch, self.channels, *shape)
        if "edge" in self.fields:
            inputs["edge"] = uniform(0.05, 0.95, batch, 1, *shape)
        if "velocity" in self.fields:
            inputs["velocity"] = uniform(-2, 2, batch, len(shape), *shape)
        inputs |= {name: uniform(0.1, 2, batch, 1, *shape) for name in self.per_pixel}
        inputs |= {name: uniform(-2, 2, batch, 1, *shape) for name in self.signed}
        inputs |= {name: uniform(0.1, 2, batch) for name in self.per_sample}
        return inputs | {"dt1": uniform(0.1, 0.3, batch), "dt2": uniform(0.01, 0.04)}


PROBLEMS = {
    "motion": Problem(rd.Motion(), ("speed",), ("curvature",), fields=("velocity",)),
    "cosine": Problem(rd.EdgeBased(width=1.2), ("length",), ("balloon",), fields=("edge",)),
    "lorentz": Problem(rd.EdgeBased(dirac="lorentz"), ("balloon",), ("length",), channels=1),
    "gac": Problem(rd.GAC(), ("balloon",), fields=("edge", "velocity")),
    "chan_vese": Problem(rd.ChanVese(), ("mu", "lambda2"), ("nu", "lambda1"), 2, ("velocity",)),
    "windowed": Problem(rd.ChanVese(window=5), ("nu", "lambda1"), ("mu", "lambda2"), 1),
}

UPWIND = {
    "gac": Problem(rd.GAC(), ("curvature",), fields=("edge", "velocity"), signed=("balloon",)),
    "threshold": Problem(rd.Threshold(0.1, 0.8), (), ("curvature",), channels=2),
}


def cases(values, names, quick):
    """Parameters, of which the quick run takes one: each of the others compiles its own kernels."""
    assert quick in names
    return [
        pytest.param(value, id=name, marks=() if name == quick else pytest.mark.slow)
        for value, name in zip(values, names, strict=True)
    ]


every_problem = pytest.mark.parametrize("problem", cases(PROBLEMS.values(), PROBLEMS, "chan_vese"))
every_upwind_problem = pytest.mark.parametrize("problem", cases(UPWIND.values(), UPWIND, "gac"))
CAPTURED = {
    "RDLSE": partial(rd.RDLSE, rd.ChanVese(), 60, learn="mu"),  # long enough for checkpoints
    "Refine": partial(rd.Refine, steps=2, learn="mu"),
    "pretrained": rd.Refine.pretrained,
}


def gradients(layer, inputs):
    """The output, and the gradient of a fixed projection of it for every input."""
    inputs = {name: value.clone().requires_grad_() for name, value in inputs.items()}
    output = layer(**inputs)
    cotangent = torch.arange(output.numel()).to(output).sin().view_as(output)
    grads = torch.autograd.grad(output, list(inputs.values()), cotangent)
    return {"output": output.detach(), **dict(zip(inputs, grads, strict=True))}


def assert_backends_agree(problem, inputs, steps=3, tolerance=1e-9, **options):
    fused, definition = (
        gradients(rd.RDLSE(problem.model, steps, backend=backend, **options), inputs)
        for backend in ("fused", "torch")
    )
    for name, expected in definition.items():
        atol = tolerance * max(float(expected.abs().max()), 1)
        torch.testing.assert_close(fused[name], expected, rtol=0, atol=atol, msg=f"{name} differs")


def set_constants(monkeypatch, constants, **values):
    """Change fields of an algorithm's frozen constants, for one test."""
    for name, value in values.items():
        assert name in vars(constants)
        monkeypatch.setitem(vars(constants), name, value)


def disk_image(size=32, radius=8):
    return (rd.disk((size, size), radius=radius) > 0).float()


def python(*arguments, cwd=ROOT, launcher=(), **environment):
    """Run Python in a new process, and return what it printed."""
    base = {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", "PYTHONIOENCODING": "utf-8"}
    done = subprocess.run(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | base | environment,
        capture_output=True,
        encoding="utf-8",  # both ends name it, since their locales can differ
        errors="replace",
        timeout=600,
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def touching_disks():
    left, right = (rd.disk((40, 60), (20, x), 12).numpy() for x in (19.5, 39.5))
    return np.where(np.maximum(left, right) > 0, 1 + (right > left), 0)


def ball(shape, radius):
    return rd.disk(shape, radius=radius).numpy() > 0


def noise(shape, deviation, seed=0):
    return np.random.default_rng(seed).normal(0, deviation, shape)


def cell():
    """A disk of radius 14 at 160 on 100, with noise."""
    return 100 + 60 * ball((64, 64), 14) + noise((64, 64), 4)


def painted(index, value):
    def paint(image):
        image = image.copy()
        image[index] = value
        return image

    return paint


FAULTS = {
    "hot pixel": painted((5, 7), 65535),
    "hot pixel inside": painted((35, 33), 65535),
    "hot and dead": painted(([5, 5, 6, 50, 60], [7, 8, 7, 9, 61]), [9e3, 4e4, 2e4, -5e3, 1e3]),
    "scale bar": painted(np.s_[56:60, 5:35], 255),
    "deep scale bar": painted(np.s_[54:61, 5:35], 65535),
    "field of view": painted(~ball((64, 64), 30), -3024),
    "black bars": painted(np.r_[:10, 54:64], 0),
    "grey frame": painted(np.pad(np.zeros((44, 44), bool), 10, constant_values=True), 140),
    "missing columns": painted(np.s_[:, :9], np.nan),
}
