"""The backward pass of the learned refiner's CPU kernels, against autograd on the definition."""

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.checkpoint import checkpoint

import torch_rdlse as rd
from benchmarks.support.resources import kept_bytes
from torch_rdlse._evolution.band.constants import BAND
from torch_rdlse._refiner.learned.constants import LEARNED

from ..problems import set_constants
from .test_kernels import scene


def grads_of(layer, logits, image, **maps):
    leaves = {"logits": logits} | {k: x for k, x in maps.items() if x.is_floating_point()}
    leaves = {name: x.clone().requires_grad_() for name, x in leaves.items()}
    result = layer(image=image, **maps | leaves)
    leaves |= dict(layer.named_parameters())
    cotangent = torch.arange(result.numel()).to(result).sin().view_as(result)
    grads = torch.autograd.grad(result, list(leaves.values()), cotangent, materialize_grads=True)
    return {"output": result.detach(), **dict(zip(leaves, grads, strict=True))}


def assert_gradients_agree(logits, image, options=None, *, detach=False, **maps):
    layers = [rd.Refine.pretrained(backend=x, **options or {}) for x in ("fused", "torch")]
    for layer in layers:
        layer.cascade.detach_features = detach
    found, expected = (grads_of(layer, logits, image, **maps) for layer in layers)
    for name, wanted in expected.items():
        atol = 2e-3 * float(wanted.abs().max()) + 1e-6
        torch.testing.assert_close(found[name], wanted, rtol=0, atol=atol, msg=f"{name} differs")


@pytest.mark.parametrize(
    ("shape", "channels", "classes", "options"),
    [
        ((41, 50), 3, 3, {}),
        ((45, 38), 1, 1, {}),
        ((3, 90), 1, 2, {"version": 1}),
        ((33, 40), 3, 3, {"version": 2}),
        ((45, 38), 2, 1, {"new_holes": True}),
        ((30, 21), 9, 3, {"multilabel": True, "spacing": (1, 2.5)}),
        ((13, 20, 19), 2, 3, {}),
        ((7, 20, 19), 1, 1, {"spacing": (3, 1, 1)}),
    ],
)
@pytest.mark.slow
def test_gradients_agree(shape, channels, classes, options):
    torch.set_num_threads(2)
    roi = torch.rand(2, 1, *shape) < 0.9
    assert_gradients_agree(*scene(shape, channels, classes), options, roi=roi)


@given(st.lists(st.integers(2, 14), min_size=2, max_size=3), st.integers(1, 4), st.integers(1, 3))
@settings(max_examples=12)
@pytest.mark.slow
def test_gradients_agree_at_any_size(shape, channels, classes):
    torch.manual_seed(sum(shape))
    assert_gradients_agree(torch.randn(1, classes, *shape), torch.rand(1, channels, *shape))


@pytest.mark.parametrize("names", [("region", "bias"), ("mu", "speed", "edge")])
@pytest.mark.parametrize("detach", [False, True])
@pytest.mark.slow
def test_gradients_agree_under_maps(names, detach):
    maps = {name: 2 * torch.rand(2, 3, 4, 4) for name in names}
    assert_gradients_agree(*scene((30, 33), 2, 3), detach=detach, **maps)


@pytest.mark.slow
def test_classes_that_tie_share_a_gradient():
    logits, image = scene((40, 44), 3, 4)
    logits = torch.where(logits == logits.amax(1, keepdim=True), logits.abs(), -1.0)
    assert_gradients_agree(logits, image)


@pytest.mark.parametrize("shape", [(330, 14), (171, 5, 6)])
@pytest.mark.slow
def test_parts_and_slabs_leave_no_seams(shape, monkeypatch):
    set_constants(monkeypatch, LEARNED, strip_pixels=500, part_pixels=300, joined_pixels=200)
    set_constants(monkeypatch, LEARNED, cpu_group_pixels=10000)
    set_constants(monkeypatch, BAND, slab_pixels=500, joined_pixels=500)
    assert_gradients_agree(*scene(shape, 2, 3))


@pytest.mark.slow
def test_threads_a_checkpoint_and_a_second_pass_change_no_bit():
    (logits, image), layer, found = scene((150, 170), 3, 3), rd.Refine.pretrained(), []
    torch.set_num_threads(2)
    logits.requires_grad_()
    for result in (layer(logits, image), checkpoint(layer, logits, image, use_reentrant=False)):
        for _ in range(2):
            found += torch.autograd.grad(result, logits, result.detach(), retain_graph=True)
    assert all(torch.equal(grad, found[0]) for grad in found) and found[0].any()


@pytest.mark.slow
def test_little_is_kept_and_an_image_that_changes_is_noticed():
    logits, image = scene((90, 120), 3, 3)
    logits = F.avg_pool2d(logits, 2).requires_grad_()
    layers = [rd.Refine.pretrained(backend=x) for x in ("fused", "torch")]
    fused, plain = (kept_bytes(lambda x=x: x(logits, image)) for x in layers)
    assert fused < plain / 5
    result = layers[0](logits, image)
    image.zero_()
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        result.sum().backward()
