"""Images as instruments give them."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

import torch_rdlse as rd
from benchmarks.support.scenes import iou

from ..problems import FAULTS, ball, cell, noise

DISK = ball((64, 64), 14)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    "options",
    [{}, {"model": rd.ChanVese()}, {"init": [(30, 30)]}, {"phases": 2},
     {"model": rd.GAC(0.5), "init": [(30, 30)]}],
    ids=["automatic", "chan-vese", "seed", "phases", "gac"],
)  # fmt: skip
def test_a_fault_neither_sets_the_scale_nor_takes_a_phase(fault, options):
    image = FAULTS[fault](cell())
    before = image.copy()
    assert iou(rd.segment(image, **options).mask > 0, DISK) > 0.95
    assert np.array_equal(image, before, equal_nan=True)


def test_faults_in_a_batch_and_a_volume():
    images = np.stack([cell(), *(fault(cell()) for fault in FAULTS.values())])[:, None]
    assert all(iou(mask, DISK) > 0.95 for mask in rd.segment_batch(images).mask)
    truth = ball((20, 40, 40), 7)
    volume = np.where(ball((40, 40), 19), 60 * truth + noise(truth.shape, 4), -3024).astype("i2")
    volume[3, 20, 20] = 30000
    assert iou(rd.segment(volume).mask, truth) > 0.95


@pytest.mark.parametrize(
    "image",
    [DISK * cell(), (255 * ndimage.gaussian_filter(DISK * 1.0, 1) + cell() - 100).clip(0, 200),
     np.where(DISK, 255, cell())],
    ids=["noisy on plain", "clipped", "plain on noisy"],
)  # fmt: skip
def test_a_plain_ground_or_a_saturated_object_is_no_fault(image):
    assert iou(rd.segment(image).mask, DISK) > 0.9


@pytest.mark.parametrize("contrast", [30, -30])
@pytest.mark.parametrize("shape", [(512, 512), (80, 80, 80)])
def test_sparse_objects(shape, contrast):
    truth = ball(shape, 6)
    assert iou(rd.segment(100 + contrast * truth + noise(shape, 8)).mask, truth) > 0.8


@pytest.mark.parametrize("model", [None, rd.GAC(0.5)])
def test_a_seed_says_which_contrast_matters(model):
    organ = rd.disk((96, 96), (48, 40), 16).numpy() > 0
    image = np.where(ball((96, 96), 44), 40 + 70 * organ, -1000) + noise((96, 96), 12)
    image[rd.disk((96, 96), (48, 72), 5) > 0] += 900
    assert iou(rd.segment(image, model, init=[(48, 40)]).mask, organ) > 0.85


@pytest.mark.parametrize("options", [{}, {"model": rd.GAC()}, {"phases": 2}, {"init": [(30, 30)]}])
@settings(max_examples=12)
@given(st.floats(-1e6, 1e6), st.integers(3, 12))
def test_what_lies_outside_the_region_does_not_matter(options, value, width):
    roi = np.indices((64, 64))[1] >= width
    expected = rd.segment(cell(), roi=roi, **options)
    assert iou(expected.mask > 0, DISK) > 0.9 and not expected.mask[~roi].any()
    other = np.where(roi, cell(), value)
    for found in (
        rd.segment(other, roi=torch.tensor(roi), **options),
        rd.segment(np.ma.masked_array(other, ~roi), **options),
        rd.segment(np.where(roi, cell(), np.nan), **options),
    ):
        assert np.array_equal(found.phi, expected.phi)


def test_a_region_may_cut_an_object_or_be_empty():
    roi = np.indices((64, 64))[0] > 27
    assert iou(rd.segment(cell(), roi=roi).mask, DISK & roi) > 0.97
    assert not rd.segment(cell(), roi=roi & ~roi).mask.any()


@pytest.mark.parametrize(
    "mode", ["P", "PA", "L", "LA", "I", "I;16", "F", "RGBA", "CMYK", "YCbCr", "HSV", "1"]
)
def test_pillow_modes(mode):
    grey = cell().astype("u1")
    image = Image.fromarray(grey).convert(mode, dither=Image.Dither.NONE)
    if mode == "P":
        order = np.random.default_rng(0).permutation(256).astype("u1")
        image = Image.fromarray(order[grey])
        image.putpalette(order.argsort().repeat(3).tolist())
    assert iou(rd.segment(image).mask, DISK) > 0.95


@pytest.mark.parametrize("model", [None, rd.ChanVese(), rd.GAC()])
def test_a_blank_frame_keeps_its_start(model):
    result = rd.segment(np.zeros((64, 64)), model, init=DISK)
    assert np.array_equal(result.mask, DISK) and result.converged


@pytest.mark.parametrize("model", [None, rd.ChanVese()])
@pytest.mark.parametrize("seed", range(3))
def test_a_poor_start_does_not_stall(model, seed):
    truth, start = (ndimage.gaussian_filter(noise((96, 96), 1, seed + k), 4) > 0 for k in (10, 20))
    mask = rd.segment(truth + noise((96, 96), 0.1), model, init=start).mask
    assert max(iou(mask, truth), iou(~mask, truth)) > 0.95


@pytest.mark.parametrize("radius", [9, 11, 17, 20])
def test_gac_with_no_balloon_settles_on_a_nearby_edge(radius):
    result = rd.segment(cell(), rd.GAC(0), init=ball((64, 64), radius))
    assert iou(result.mask, DISK) > 0.95 and result.converged


@pytest.mark.parametrize(
    "name", ["rd", "gdrlse1", "gdrlse2", "gdrlse3", "reinit", "gaussian", "box", "none"]
)
@pytest.mark.parametrize("model", [None, rd.ChanVese()])
@pytest.mark.parametrize(
    "init", [None, rd.disk((64, 64), (34.5, 31.5), 14) > 0], ids=["no start", "start"]
)
@pytest.mark.slow
def test_every_regulariser_with_its_defaults(name, model, init):
    truth = ball((64, 64), 18)
    result = rd.segment(
        truth + noise((64, 64), 0.2), model, init=init, regularizer=name, max_steps=600
    )
    assert iou(result.mask, truth) > 0.95 and result.converged


STROKES = np.zeros((64, 64), int)
STROKES[32, 28:36], STROKES[12, 24:40] = 2, 1
SOLVERS = {
    "segment": rd.segment,
    "scribbles": lambda image, **options: rd.segment_scribbles(image, STROKES, **options),
    "instances": rd.segment_instances,
}


@pytest.mark.parametrize("name", SOLVERS)
def test_an_image_can_be_taken_as_it_is(name):
    """A bright bar is then an object, or for strokes, a pixel like any other."""
    run, bar = SOLVERS[name], FAULTS["deep scale bar"](cell())
    assert not run(bar).mask[55:60, 6:34].any() and run(bar, as_is=True).mask[55:60, 6:34].all()
    assert np.array_equal(run(cell(), as_is=True).phi, run(cell()).phi)
    missing = FAULTS["missing columns"](cell())
    assert np.array_equal(run(missing, as_is=True).phi, run(missing).phi)


def test_one_bright_pixel_can_be_the_object():
    star = FAULTS["hot pixel"](cell())
    assert not rd.segment(star).mask[5, 7]
    assert np.argwhere(rd.segment(star, rd.ChanVese(mu=0), dt2=0, as_is=True).mask).tolist() == [
        [5, 7]
    ]


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_takes_the_options_of_its_schedule(name, capsys):
    result = SOLVERS[name](cell(), max_steps=110, tolerance=None, progress=True)
    assert (result.steps, result.converged) == (110, False) and "110" in capsys.readouterr().err
    assert SOLVERS[name](cell(), max_steps=110, tolerance=1e6).steps == 25
