"""Logits and images as networks and instruments give them, through both refiners."""

import warnings

import pytest
import torch
import torch.nn.functional as F

import torch_rdlse as rd
from benchmarks.support.scenes import iou
from torch_rdlse._refiner.grids import Grid
from torch_rdlse._refiner.guide import read_guide
from torch_rdlse._runtime.mode import mode_of

from ..problems import FAULTS, ball, cell

DISK = ball((64, 64), 14)
IMAGE = torch.tensor(cell()).float()[None, None]
ROUGH = rd.disk((8, 8), (3.5, 3.65), 1.85).clamp(-1, 1)[None, None] * 4


@pytest.fixture(params=[rd.Refine, rd.Refine.pretrained], ids=["plain", "pretrained"])
def build(request):
    return request.param


def upsampled(logits, **options):
    return F.interpolate(logits, (64, 64), mode="bilinear", **options)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_does_not_set_the_scale(build, fault):
    image = torch.tensor(FAULTS[fault](cell())).float()[None, None]
    assert iou(upsampled(ROUGH)[0, 0].numpy() > 0, DISK) < 0.9
    assert iou(build()(ROUGH, image)[0, 0].detach().numpy() > 0, DISK) > 0.97


def test_outside_the_region_the_network_keeps_its_word(build):
    roi = (torch.arange(64) > 27).expand(1, 1, 64, 64)
    missing = IMAGE.where(roi, torch.nan).requires_grad_()
    found = build()(ROUGH, IMAGE, roi=roi)
    assert torch.equal(found[~roi], upsampled(ROUGH)[~roi])
    assert iou(found[roi].detach().numpy() > 0, DISK[roi[0, 0]]) > 0.97
    assert torch.equal(build()(ROUGH, IMAGE.where(roi, 1e4 * torch.rand(64, 64)), roi=roi), found)
    assert torch.equal(build()(ROUGH, missing.detach()), found)
    build()(ROUGH, missing).sum().backward()
    assert missing.grad.isfinite().all()
    assert torch.equal(build()(ROUGH, IMAGE, roi=roi & ~roi), upsampled(ROUGH))


class Tagged(torch.Tensor):
    """A subclass, as MONAI's MetaTensor is."""


@pytest.mark.parametrize("kind", [torch.Tensor, Tagged])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_nan_in_logits_is_an_error(build, kind, value):
    with pytest.raises(ValueError, match="logits has 8 NaN"):
        build()(ROUGH.index_fill(2, torch.tensor(0), value).as_subclass(kind), IMAGE)


@pytest.mark.parametrize("lowest", [-torch.inf, torch.finfo(torch.float32).min])
def test_a_forbidden_class_never_wins(build, lowest):
    logits = torch.cat([-ROUGH / 2, torch.full_like(ROUGH, lowest), ROUGH / 2], 1)
    found = build()(logits.requires_grad_(), IMAGE)
    assert (found[:, 1] == lowest).all() and iou(found.argmax(1)[0].numpy() == 2, DISK) > 0.97
    F.cross_entropy(found, 2 * torch.tensor(DISK)[None]).backward()
    assert logits.grad.isfinite().all() and logits.grad.any()

    logits = logits.detach().index_fill(1, torch.tensor(1), -9)
    logits[:, 2, :4] = lowest
    labels = build()(logits, IMAGE).argmax(1)[0]
    assert not (labels[:32] == 2).any() and (labels[36:] == 2).any()


def test_nested_labels(build):
    core = ball((64, 64), 6)
    image, inner = IMAGE + 60 * torch.tensor(core), rd.disk((8, 8), radius=1)[None, None] * 4
    found = build(multilabel=True)(torch.cat([ROUGH, inner], 1), image)
    torch.testing.assert_close(found, torch.cat([build()(x, image) for x in (ROUGH, inner)], 1))
    assert (found[0, :, 32, 32] > 0).all()


def test_aligned_corners(build):
    expected = build()(upsampled(ROUGH, align_corners=True), IMAGE)
    assert torch.equal(build(align_corners=True)(ROUGH, IMAGE), expected)
    model = rd.Refined(
        torch.nn.AvgPool2d(8), in_channels=1, classes=1, layer=build(align_corners=True)
    )
    assert torch.equal(model.both(IMAGE)[1], upsampled(F.avg_pool2d(IMAGE, 8), align_corners=True))


def test_a_letterbox_gets_a_warning(build):
    with pytest.warns(UserWarning, match="crop the padding"):
        build()(torch.randn(1, 1, 16, 16), IMAGE[..., :40, :])
    with warnings.catch_warnings(action="error"):
        build()(torch.randn(1, 1, 3, 4), IMAGE[..., :35, :])


def test_flat_and_empty_inputs(build):
    logits, image = torch.zeros(1, 2, 4, 4, requires_grad=True), torch.ones(1, 1, 16, 16)
    found = build()(logits, image)
    found.sum().backward()
    assert found.isfinite().all() and logits.grad.isfinite().all()
    assert build()(logits[:0], image[:0]).shape == (0, 2, 16, 16)


@pytest.mark.parametrize("fault", ["hot pixel", "field of view"])
@torch.no_grad()
def test_an_image_can_be_taken_as_it_is(build, fault):
    """The guide is then the plain standardised image, so a fault does set its scale."""
    image = torch.tensor(FAULTS[fault](cell())).float()[None, None]
    assert torch.equal(build(as_is=True)(ROUGH, IMAGE), build()(ROUGH, IMAGE))
    assert (build(as_is=True)(ROUGH, image) - build()(ROUGH, image)).abs().max() > 0.5
    guide = read_guide(image, None, None, Grid(image, mode_of(image)), as_is=True).scaled().pixels
    expected = (image - image.mean()) / image.std(correction=0)
    torch.testing.assert_close(guide, expected, atol=1e-3, rtol=1e-4)


def test_refine_mask_and_the_heads_take_an_image_as_it_is():
    image, mask = torch.tensor(FAULTS["hot pixel"](cell())).float(), ROUGH[0, 0] > 0
    layer = rd.Refine.pretrained()
    plain, as_is = (rd.refine_mask(mask, image, layer=layer, as_is=x).phi for x in (False, True))
    assert not layer.as_is and not torch.equal(plain, as_is)
    assert torch.equal(
        rd.refine_mask(mask, image, layer=rd.Refine.pretrained(as_is=True)).phi, as_is
    )
    model = rd.Refined(torch.nn.AvgPool2d(8), in_channels=1, classes=1, layer=rd.Refine(as_is=True))
    read = []
    model.heads["detail"].register_forward_pre_hook(lambda _, x: read.append(x[0][0, 0]))
    model(image[None, None])
    assert read[0][5, 7] > 60


def test_weights_are_those_that_have_an_effect(build):
    layer = build()
    assert len(layer.weights()) == (6 if build is rd.Refine else 3)
    for name, value in layer.weights().items():
        changed = build()
        setattr(changed, name, value / 2 + 0.1)
        assert not torch.equal(changed(ROUGH, IMAGE), layer(ROUGH, IMAGE)), name
