"""The pretrained refiner keeps what is small, thin or sure, and moves contours as fronts."""

import warnings

import numpy as np
import pytest
import skimage.data
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import torch_rdlse as rd
from benchmarks.support.scenes import iou


@pytest.fixture(scope="module")
def refine():
    return rd.Refine.pretrained().requires_grad_(False)


def distance(mask):
    inside, outside = (ndimage.distance_transform_edt(x) for x in (mask, ~mask))
    return torch.tensor(np.where(mask, inside - 0.5, 0.5 - outside)).float()[None, None]


def mask_of(logits, like=None):
    logits = logits if like is None else F.interpolate(logits, like.shape[2:], mode="bilinear")
    return logits[0, 0].numpy() > 0


def pieces(mask):
    """Parts, and holes."""
    return ndimage.label(mask)[1], ndimage.label(np.pad(~mask, 1, constant_values=True))[1] - 1


def astronaut():
    return torch.tensor(skimage.data.astronaut()[:256, 100:356]).movedim(2, 0)[None].float()


@pytest.mark.parametrize("centre", [(14, 20), (30, 31.5), (50, 12.3), (44, 50)])
def test_a_sure_object_stays_on_a_far_surer_background(refine, centre):
    logits = (4 * rd.disk((64, 64), centre, 2.25)).clamp(min=-40)[None, None]
    image = astronaut()
    assert iou(mask_of(refine(logits, image)), mask_of(logits, image)) > 0.8


@pytest.mark.parametrize("as_classes", [False, True])
def test_organs_of_all_sizes_stay(refine, as_classes):
    balls = ((20, 20, 20), 15), ((20, 20, 39), 3), ((8, 42, 30), 4), ((30, 44, 10), 6)
    organs = [(rd.disk((40, 56, 48), *ball) > 0).numpy() for ball in balls]
    image = 0.1 * torch.randn(1, 1, 40, 56, 48) + torch.tensor(organs[0] + 0.05 * organs[3])
    if as_classes:
        logits = torch.cat([distance(x) for x in (~np.any(organs, 0), *organs)], 1)
        labels = refine(logits, image)[0].argmax(0).numpy()
        found = [labels == k for k in range(1, 5)]
    else:
        found = [mask_of(refine(distance(x), image)) for x in organs]
    assert min(map(iou, found, organs)) > 0.9


def test_thin_vessels_stay_whole(refine):
    y, x = np.indices((160, 160))
    vessels = np.abs(y - 80 - 25 * np.sin(x / 18)) < 2.5
    vessels |= (np.abs(x - 50 - 10 * np.sin(y / 9)) < 0.9) | (np.abs(x - 60 - 0.6 * y) < 0.7)
    image = torch.tensor(ndimage.gaussian_filter(-0.3 * vessels, 1.2)).float()[None, None]
    found = mask_of(refine(distance(vessels), image + 0.05 * torch.randn(image.shape)))
    assert iou(found, vessels) > 0.95 and ndimage.label(found, np.ones((3, 3)))[1] <= 2


@pytest.mark.parametrize(("gap", "tolerance"), [(14, 0.5), (40, 0.01)])
def test_an_artery_beside_a_liver_has_the_scale_that_it_has_alone(refine, gap, tolerance):
    artery, liver = rd.disk((128, 288), (64, 30), 5), rd.disk((128, 288), (64, 85 + gap), 50)
    image = ((artery.roll(2, 0) > 0) + 0.7 * (liver > 0) + 0.1 * torch.randn(128, 288))[None, None]
    both = [F.avg_pool2d(x[None, None], 2) for x in (artery, artery.maximum(liver))]
    units = [
        refine._unit(F.interpolate(x, (128, 288), mode="bilinear"))[0, 0, 64, 30] for x in both
    ]
    torch.testing.assert_close(*units, rtol=tolerance, atol=0)
    alone, beside = (mask_of(refine(x, image))[:, :42] for x in both)
    assert alone.sum() > 50 and iou(alone, beside) > 0.8  # the network's own context is wider


def test_a_distant_background_does_not_matter(refine):
    depth = rd.disk((256, 256), (120, 110), 14)[None, None]
    logits = depth.clamp(-4, 4)
    surer = logits + 5 * (depth + 60).clamp(max=0)
    assert iou(*(mask_of(refine(x, astronaut())) for x in (logits, surer))) > 0.97


def lace():
    """A disk with small holes, and logits that know nothing of those but are weak."""
    depth = rd.disk((160, 160), radius=60)
    truth = (depth > 0) & ~((rd.disk((32, 32), radius=7).tile(5, 5) > 0) & (depth > 14))
    image = (truth + 0.03 * torch.randn(160, 160))[None, None]
    logits = F.avg_pool2d((depth / 4).clamp(-4, 4)[None, None], 8)
    weak = F.avg_pool2d(((depth > 0) & ~truth).float()[None, None], 8)
    return logits * (1 - 0.93 * weak), image


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_holes_open_only_if_they_may(backend):
    with torch.no_grad():
        closed, opened = (
            pieces(mask_of(rd.Refine.pretrained(backend=backend, new_holes=x)(*lace())))
            for x in (False, True)
        )
    assert closed == (1, 0) and opened[0] == 1 and opened[1] >= 5


@given(st.integers(0, 999))
def test_no_part_or_hole_arises_away_from_the_contour(refine, seed):
    torch.manual_seed(seed)
    logits, image = torch.randn(1, 1, 8, 8) + torch.randn(1), astronaut()[..., ::2, ::2]
    before, after = mask_of(logits, image), mask_of(refine(logits, image))
    for own, found in ((before, after), (~before, ~after)):
        parts, count = ndimage.label(found, np.ones((3, 3)))
        near = ndimage.distance_transform_edt(~own) <= 16 if own.any() else own
        assert len(np.unique(parts[near & found])) == count


def test_it_leaves_fewer_pieces_than_version_2(refine):
    logits, image = torch.randn(4, 1, 12, 12), astronaut().expand(4, -1, -1, -1)
    with torch.no_grad():
        ours, former = (
            sum(sum(pieces(mask_of(x[None]))) for x in layer(logits, image))
            for layer in (refine, rd.Refine.pretrained(version=2))
        )
    assert ours < 0.7 * former


def test_swapping_two_classes_gives_the_same_mask(refine):
    logits, image = torch.randn(1, 2, 16, 16) + torch.tensor([1.0, 0]).view(2, 1, 1), astronaut()
    assert torch.equal(refine(logits, image).argmax(1), refine(logits.flip(1), image).argmin(1))


def test_sams_grid_is_no_letterbox(refine):
    with warnings.catch_warnings(action="error"):
        refine(rd.disk((256, 256), radius=30)[None, None], torch.rand(1, 1, 260, 400))


def test_a_weak_hole_that_is_finer_than_the_grid_closes(refine):
    logits = rd.disk((16, 16), radius=6).clamp(-4, 4)[None, None] + 0.5 * torch.randn(16, 16)
    logits[..., 7, 8], image = -1.0, (rd.disk((224, 224), radius=84) > 0).float()[None, None]
    image[..., 100:110, 114:124] = 0  # even where the image speaks for it
    assert pieces(mask_of(logits, image))[1] == 1 and pieces(mask_of(refine(logits, image)))[1] == 0
    with torch.no_grad():
        assert pieces(mask_of(rd.Refine.pretrained(new_holes=True)(logits, image)))[1] == 1
