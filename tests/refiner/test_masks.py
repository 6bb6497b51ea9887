"""``refine_mask``, against analytic shapes and against plain blurs."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

import torch_rdlse as rd
from benchmarks.support.scenes import iou, packed_cells
from torch_rdlse._imaging.staircases import find_blocks
from torch_rdlse._refiner.masks.constants import MASKS

from ..problems import ball, noise, set_constants, touching_disks


def lobes(shape):
    """A flower, drawn at the pixels' centres of any grid over the unit square."""
    y, x = np.meshgrid(*((np.arange(n) + 0.5) / n - 0.5 for n in shape), indexing="ij")
    return np.hypot(y, x) < 0.3 + 0.09 * np.sin(5 * np.arctan2(y, x) + 1)


def resized(mask, shape, how=Image.NEAREST):
    return np.asarray(Image.fromarray(mask.astype("f4")).resize(shape[::-1], how)) > 0.5


def repeated(labels, sizes):
    return np.kron(labels, np.ones(sizes, labels.dtype))


def wrong(found, truth):
    return np.count_nonzero(found != truth)


@pytest.mark.parametrize("enlarged", [False, True])
@pytest.mark.parametrize("coarse", [(24, 30), (17, 41), (50, 64)])
def test_with_no_image_it_beats_the_best_blur(coarse, enlarged, backend):
    truth, small = lobes((192, 240)), lobes(coarse)
    blocks = resized(small, truth.shape)
    sigmas = np.divide(truth.shape, coarse)
    blurs = [ndimage.gaussian_filter(blocks * 1.0, x * sigmas) > 0.5 for x in (0.3, 0.5, 0.7)]
    result = rd.refine_mask(blocks if enlarged else small, shape=truth.shape, backend=backend)
    assert wrong(result.mask, truth) < min(wrong(x, truth) for x in blurs)
    assert np.array_equal(result.mask, result.phi > 0) and result.backend == backend


@pytest.mark.parametrize("how", [Image.NEAREST, Image.BILINEAR])
def test_the_image_puts_the_outline_where_it_shows(how):
    truth = lobes((160, 200))
    blocks, image = resized(lobes((16, 20)), truth.shape, how), truth + noise(truth.shape, 0.15)
    assert wrong(rd.refine_mask(blocks, image).mask, truth) < wrong(blocks, truth) / 5


def test_thick_slices_are_joined_by_their_outlines():
    z, y, x = np.indices((48, 64, 64))
    truth = np.hypot(y - 32, x - 12 - 0.8 * z) < 9  # a slanting tube
    slices = truth[4::8]
    by_shape = rd.refine_mask(slices, shape=truth.shape).mask
    assert iou(by_shape[4:-4], truth[4:-4]) > 0.9 > 0.82 > iou(slices.repeat(8, 0), truth)
    assert np.array_equal(rd.refine_mask(slices.repeat(8, 0)).mask, by_shape)
    assert iou(rd.refine_mask(slices, truth + noise(truth.shape, 0.1)).mask, truth) > 0.97


@pytest.mark.parametrize("radius", [5, 9, 20])
def test_a_part_ends_halfway_between_two_slices_however_wide_it_is(radius):
    slices = np.zeros((7, 48, 48), bool)
    slices[2:5] = ball((48, 48), radius)
    found = rd.refine_mask(slices, shape=(56, 48, 48)).mask
    assert 22 <= found[:, 24, 24].sum() <= 26


@given(st.floats(1.5, 9), st.floats(1.5, 9), st.integers(0, 8))
def test_the_blocks_are_found_at_any_factor_and_after_a_crop(down, across, cropped):
    shape = round(60 * down), round(70 * across)
    found = find_blocks(resized(lobes((60, 70)), shape)[cropped:])
    assert [x.size for x in found] == pytest.approx(np.divide(shape, (60, 70)), rel=0.01)
    off = (found[0].origin + cropped) / found[0].size
    assert abs(off - round(off)) * found[0].size < 0.6


@pytest.mark.parametrize("name", ["lobes", "rectangles", "noise", "empty", "full", "ball"])
def test_a_mask_with_no_staircase_stays(name):
    rectangles = np.zeros((64, 64), int)
    rectangles[16:48, 8:24], rectangles[16:48, 32:56] = 1, 2
    labels = {
        "lobes": lobes((90, 120)),
        "rectangles": rectangles,
        "noise": np.random.default_rng(0).integers(7, size=(30, 40)),
        "empty": np.zeros((5, 1), bool),
        "full": np.full((1, 9, 4), 3),
        "ball": ball((30, 30, 30), 11),
    }[name]
    assert np.array_equal(rd.refine_mask(labels).mask, labels)


def test_a_given_block_size_is_used():
    square = repeated(np.pad(np.ones((2, 2), bool), 2), (8, 8))
    assert rd.refine_mask(square).mask[16, 16] and not rd.refine_mask(square, block=8).mask[16, 16]


@pytest.mark.parametrize("factor", [2, 3, 8])
@pytest.mark.parametrize("ndim", [2, 3])
def test_thin_parts_and_thin_gaps_stay(ndim, factor):
    labels = np.zeros((9,) * (ndim - 2) + (16, 16), bool)
    middle = labels[4] if ndim == 3 else labels
    middle[2, 2:14] = middle[5, 3] = True  # a line and a dot
    labels[..., 8:14, 2:7] = labels[..., 8:14, 8:14] = True  # two boxes, a block apart
    found = rd.refine_mask(labels, shape=np.multiply(labels.shape, factor)).mask
    assert ndimage.label(found)[1] == 4


@given(st.integers(0, 99), st.booleans())
def test_no_label_is_lost_or_made_up(seed, with_image):
    random = np.random.default_rng(seed)
    labels = repeated(random.integers(1, 30, (5, 6)) * 1000, (2, 2))
    labels[random.integers(10), random.integers(12)] = -7
    result = rd.refine_mask(labels, random.random((40, 36)) if with_image else None, shape=(40, 36))
    assert np.array_equal(np.unique(result.mask), np.unique(labels)) and (result.phi > 0).all()


def test_touching_labels_meet_with_no_gap():
    truth = touching_disks()
    found = rd.refine_mask(truth[1::3, 1::3][:13], truth[:39] + noise((39, 60), 0.05)).mask
    assert wrong(found, truth[:39]) < 15 and found[20, 10:50].all()


def test_hundreds_of_objects_keep_their_numbers():
    small = repeated(np.arange(1, 401).reshape(20, 20), (5, 5)) * np.tile(
        ball((5, 5), 2.1), (20, 20)
    )
    found = rd.refine_mask(small, shape=(300, 300)).mask
    assert np.array_equal(found[1::3, 1::3], small)


@pytest.mark.parametrize("dtype", ["?", "i1", "u2", ">i4", "u8", "f2", "f8"])
def test_values_and_dtype_come_back(dtype):
    names = np.array([0, 1] if dtype == "?" else [0, 5, 2**63 + 1 if dtype == "u8" else 100], dtype)
    ranks = touching_disks()[::4, ::4].clip(max=len(names) - 1)
    labels = names[ranks]
    labels.flags.writeable = False
    result = rd.refine_mask(labels, shape=(40, 60))
    assert result.mask.dtype == labels.dtype and result.phi.dtype == np.float32
    assert np.array_equal(result.mask, names[rd.refine_mask(ranks, shape=(40, 60)).mask])


def test_tensors_and_pillow_images():
    labels, image = lobes((12, 16)), np.dstack([200 * lobes((48, 64)).astype("u1")] * 3)
    image[..., 0] //= 2
    expected = rd.refine_mask(labels, image, channel_axis=-1).mask
    for dtype in (torch.bool, torch.bfloat16, torch.int16):
        result = rd.refine_mask(torch.tensor(labels).to(dtype), image, channel_axis=-1)
        assert torch.equal(result.mask, torch.tensor(expected).to(dtype))
        assert result.mask.dtype == dtype and isinstance(result.phi, torch.Tensor)
    palette = Image.fromarray(labels.astype("u1") * 9)
    palette.putpalette([200, 0, 0] * 256)
    for picture, value in ((Image.fromarray(labels), True), (palette, np.uint8(9))):
        found = rd.refine_mask(picture, Image.fromarray(image)).mask
        assert np.array_equal(found, expected * value) and found.dtype == np.asarray(value).dtype


def test_outside_the_roi_and_on_nan_the_labels_stay():
    truth, blocks = lobes((96, 96)), repeated(lobes((12, 12)), (8, 8))
    roi, image = np.indices(truth.shape)[1] < 48, truth * 1.0
    image[:48] = np.nan
    found = rd.refine_mask(blocks, image, roi=roi).mask
    changed = found != blocks
    assert not changed[:48].any() and not changed[:, 48:].any()
    assert wrong(found[48:, :48], truth[48:, :48]) < wrong(blocks[48:, :48], truth[48:, :48]) / 3


@pytest.mark.parametrize("with_image", [False, True])
def test_tiles_leave_no_seams(with_image, monkeypatch):
    truth, small = lobes((200, 200)), lobes((40, 40))
    arguments = small, truth + noise(truth.shape, 0.1) if with_image else None
    whole = rd.refine_mask(*arguments, shape=truth.shape).mask
    set_constants(monkeypatch, MASKS, max_pixels=3000)
    tiled = rd.refine_mask(*arguments, shape=truth.shape).mask
    assert wrong(tiled, whole) <= (15 if with_image else 2)


@given(st.integers(0, 99), st.sampled_from([2, 3, 9]), st.sampled_from([2, 3]))
def test_the_kernel_enlarges_as_torch_does(seed, count, ndim):
    random = np.random.default_rng(seed)
    labels = random.integers(count, size=random.integers(1, 8, ndim))
    shape = (labels.shape * random.choice([1, 1.7, 2, 5], ndim)).astype(int)
    fused, plain = (rd.refine_mask(labels, shape=shape, backend=x) for x in ("fused", "torch"))
    np.testing.assert_allclose(np.abs(fused.phi), np.abs(plain.phi), atol=1e-4)
    assert (np.abs(plain.phi[fused.mask != plain.mask]) < 1e-4).all()


def test_a_volume_that_labels_fill_is_smoothed_toward_the_truth():
    truth = packed_cells(48, 1)[0]
    small = truth[1::3, 1::3, 1::3]
    found = rd.refine_mask(small, shape=truth.shape).mask
    assert wrong(found, truth) < 0.75 * wrong(repeated(small, (3, 3, 3)), truth)


def test_a_layer_of_ones_own_is_used_and_left_alone():
    layer, small, image = rd.Refine(steps=0), lobes((12, 12)), lobes((96, 96))
    found = rd.refine_mask(small, image, layer=layer, spacing=2)
    assert wrong(found.mask, rd.refine_mask(small, shape=(96, 96)).mask) == 0
    assert layer.spacing is None


SMALL = np.eye(8, 12, dtype=int)


@pytest.mark.parametrize(
    ("message", "labels", "options"),
    [
        ("larger on axis 1.*padding", SMALL, {"image": np.zeros((8, 10))}),
        ("reverse order", SMALL, {"image": np.zeros((12, 8))}),
        ("same number of axes.*channel_axis", SMALL, {"image": np.zeros((16, 24, 7))}),
        ("same number of axes", SMALL[None], {"image": np.zeros((16, 24))}),
        ("channel_axis=-1", SMALL, {"image": np.zeros((16, 24, 3))}),
        ("drop shape", SMALL, {"image": np.zeros((16, 24)), "shape": (32, 48)}),
        ("finer grid", SMALL, {"shape": (4, 6)}),
        ("size for each axis", SMALL, {"shape": 32}),
        ("no axis for a batch", SMALL[None, None], {}),
        ("NaN", SMALL * np.nan, {}),
        ("probabilities", np.random.default_rng(0).random((20, 20)), {}),
        ("colour", Image.fromarray(np.dstack([SMALL, 2 * SMALL, SMALL]).astype("u1")), {}),
        ("roi has shape", SMALL, {"shape": (16, 24), "roi": SMALL}),
        ("block must be", SMALL, {"block": 0.5}),
        ("multilabel", SMALL, {"image": SMALL, "layer": rd.Refine(multilabel=True)}),
    ],
)
def test_what_does_not_fit_is_named(message, labels, options):
    with pytest.raises(ValueError, match=message):
        rd.refine_mask(labels, **options)


def test_a_small_mask_that_seems_transposed_gets_a_warning():
    with pytest.warns(UserWarning, match="labels.T"):
        rd.refine_mask(SMALL, np.zeros((48, 32)))


@pytest.mark.parametrize("shape", [(10**6, 10**6), (10**10, 10**10)])
def test_a_result_beyond_memory_is_refused(shape):
    with pytest.raises(ValueError, match="GB, and this machine has"):
        rd.refine_mask(np.eye(4, dtype=bool), shape=shape)
