"""The learned refiner's CPU kernels and its short cuts, against the torch definition."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_rdlse as rd
from torch_rdlse._refiner.learned.constants import LEARNED
from torch_rdlse._runtime import lanes
from torch_rdlse._runtime.kernels import kernel
from torch_rdlse._runtime.lanes import address, load, store

from ..problems import gradients, set_constants


def scene(shape, channels=3, classes=1, batch=2):
    logits = torch.randn(batch, classes, *(size // 6 + 1 for size in shape))
    return logits, torch.rand(batch, channels, *shape)


@torch.no_grad()
def assert_inference_agrees(logits, image, options=None, **maps):
    found, expected = (
        rd.Refine.pretrained(backend=backend, **options or {})(logits, image, **maps)
        for backend in ("fused", "torch")
    )
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    ("shape", "channels", "classes", "options"),
    [
        ((40, 50), 3, 3, {}),
        ((3, 90), 1, 1, {"version": 1}),
        ((33, 40), 3, 3, {"version": 2}),
        ((45, 38), 2, 1, {"new_holes": True}),
        ((30, 21), 9, 3, {"multilabel": True, "spacing": (1, 2.5)}),
        ((14, 20, 18), 5, 2, {}),
        ((7, 20, 19), 1, 1, {"spacing": (3, 1, 1)}),
    ],
)
@pytest.mark.parametrize("threads", [1, 2])
def test_inference_agrees(shape, channels, classes, options, threads):
    torch.set_num_threads(threads)
    roi = torch.rand(2, 1, *shape) < 0.9
    assert_inference_agrees(*scene(shape, channels, classes), options, roi=roi)


@given(st.lists(st.integers(1, 18), min_size=2, max_size=3), st.integers(1, 5), st.integers(1, 3))
def test_inference_agrees_at_any_size(shape, channels, classes):
    torch.manual_seed(sum(shape))
    assert_inference_agrees(*scene(shape, channels, classes, batch=1))


@pytest.mark.parametrize("names", [("region", "bias"), ("mu", "speed", "edge")])
def test_inference_agrees_under_maps(names):
    assert_inference_agrees(*scene((30, 33), 2, 3), **{x: torch.rand(2, 3, 4, 4) for x in names})


@pytest.mark.parametrize(("shape", "spacing"), [((330, 14), None), ((171, 5, 6), (1, 1, 2))])
@pytest.mark.parametrize("learning", [False, True])
def test_work_beyond_the_budgets_is_split_without_seams(shape, spacing, learning, monkeypatch):
    version = 3 if learning or spacing else 2  # only a global scale is summed in strips
    logits, image = scene(shape, 2, 3)
    roi = None if len(shape) == 2 else torch.rand(2, 1, *shape) < 0.97
    layers = [
        rd.Refine.pretrained(backend=x, spacing=spacing, version=version)
        for x in ("fused", "torch")
    ]
    with torch.set_grad_enabled(learning):
        expected = layers[0](logits, image, roi=roi)
        set_constants(monkeypatch, LEARNED, strip_pixels=500, part_pixels=300, joined_pixels=200)
        set_constants(monkeypatch, LEARNED, cpu_group_pixels=10000, group_pixels=10000)
        set_constants(monkeypatch, LEARNED, cpu_neighbours=2**14, torch_group_pixels=10000)
        for layer in layers:
            torch.testing.assert_close(layer(logits, image, roi=roi), expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize(("shape", "spacing"), [((19, 23), (1, 1.4)), ((1, 9), 1), ((2, 8, 9), 1)])
def test_the_reaction_on_the_band_is_that_of_the_equation(shape, spacing):
    """A map of no speed sends the evolution through ``react``, on the whole grid."""
    layer = rd.Refine.pretrained(backend="torch", spacing=spacing).double()
    inputs = dict(zip(("logits", "image"), (x.double() for x in scene(shape)), strict=True))
    inputs["region"] = torch.tensor([1.0, 30.0]).double()  # the second meets the cap on the push
    found = gradients(layer, inputs)
    torch.testing.assert_close(found, gradients(lambda **x: layer(**x, speed=0.0), inputs))


def test_inputs_are_left_alone_and_never_returned():
    logits, image = torch.randn(1, 3, 20, 20), torch.rand(1, 1, 20, 20)
    kept = logits.clone(), image.clone()
    for scores in (logits, logits[:, :1], -logits[:, :1].abs()):
        with torch.no_grad():
            rd.Refine.pretrained()(scores, image).zero_()
        assert scores.any()
    torch.testing.assert_close((logits, image), kept, atol=0, rtol=0)


@kernel
def _functions(values, results, lo, hi):
    for first in range(8 * lo, 8 * hi, 8):
        x = load(address(values, first))
        size = lanes.absolute(x) + 1e-6
        found = lanes.decay(0.0 - size, -12.0), lanes.silu(x), lanes.tanh(x), lanes.log(size)
        for k in range(4):
            store(address(results[k], first), found[k])


@pytest.mark.slow
def test_the_elementary_functions():
    x, found = np.sinh(np.linspace(-6, 6, 4000)).astype("f4"), np.empty((4, 4000), "f4")
    _functions.run(500, x, found)
    x, size = x.astype("f8"), np.abs(x) + 1e-6
    expected = np.exp(np.maximum(-size, -12)), x / (1 + np.exp(-x)), np.tanh(x), np.log(size)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=5e-7)
