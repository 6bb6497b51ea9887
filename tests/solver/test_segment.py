"""The fixed solver."""

import inspect

import numpy as np
import pytest
import torch

import torch_rdlse as rd
from benchmarks.support.scenes import disk_and_box, iou
from torch_rdlse._equation import stencils
from torch_rdlse._solver.two_phase.constants import TWO_PHASE

from ..problems import disk_image, set_constants, touching_disks

DISK = disk_image().numpy() > 0


@pytest.mark.parametrize("image", [DISK, ~DISK], ids=["bright", "dark"])
@pytest.mark.parametrize(
    "init", [None, [(15, 15)], np.s_[12:20, 12:20], rd.disk((32, 32), radius=12)]
)
def test_polarity_and_starts(image, init):
    result = rd.segment(image, init=init)
    assert np.array_equal(result.mask, DISK) and result.converged and result.backend == "fused"


def test_a_mask_is_a_mask_in_any_dtype():
    start = np.roll(DISK, 3, 0)
    forms = (
        start,
        start.astype(int),
        start * np.uint8(255),
        start.astype(float),
        torch.tensor(start),
    )
    first, *rest = (rd.segment(DISK, init=form).phi for form in forms)
    assert all(np.array_equal(first, phi) for phi in rest)


@pytest.mark.parametrize(
    ("low", "high", "dtype"),
    [(0, 255, "u1"), (0, 1, "f4"), (-1000, 1000, ">i2"), (100, 140, "u2"), (1e9, 1e9 + 1, "f8")],
)
def test_intensity_range(low, high, dtype):
    image = np.where(DISK, high, low).astype(dtype)[::-1]
    image.flags.writeable = False
    assert np.array_equal(rd.segment(image).mask, DISK)


def test_tensors_give_tensors_and_stay_unchanged():
    image, start = 7 * disk_image(), rd.disk((32, 32), radius=5)
    result = rd.segment(image, init=start)
    assert result.mask.dtype == torch.bool and image.max() == 7 and start.max() > 4


@pytest.mark.parametrize("model", [None, rd.ChanVese(), rd.GAC()])
def test_a_constant_image_is_empty(model):
    result = rd.segment(np.full((20, 20), 3), model)
    assert not result.mask.any() and result.converged


def test_pure_noise_is_empty():
    assert not rd.segment(np.random.default_rng(0).normal(size=(128, 128))).mask.any()


def test_thin_parts_and_holes_survive():
    truth = np.zeros((64, 64), bool)
    truth[10:30, 10:30] = truth[20, 30:60] = truth[50, 50] = True
    truth[15, 15] = truth[22:25, 20:23] = False
    assert np.array_equal(rd.segment(truth).mask, truth)


@pytest.mark.parametrize("ndim", [2, 3])
def test_heavy_noise(ndim):
    image, truth, _ = disk_and_box(64, ndim=ndim, noise=0.2)
    assert iou(rd.segment(image).mask, truth) > 0.85


@pytest.mark.parametrize("excess", [0, 1])
def test_past_the_limit_a_volume_gets_global_means_and_cuts(excess, monkeypatch):
    image, truth, _ = disk_and_box(96, ndim=3, noise=0.1)
    set_constants(monkeypatch, TWO_PHASE, max_windowed_pixels=image.size - excess)
    windows = []

    def window_sum(field, radii, whole=stencils.window_sum):
        windows.append(radii)
        return whole(field, radii)

    monkeypatch.setattr("torch_rdlse._imaging.local_means.window_sum", window_sum)
    result = rd.segment(image)
    assert result.converged and iou(result.mask, truth) > 0.95
    assert bool(windows) != bool(excess)


def test_segment_names_every_option_of_a_batch():
    single, batch = (inspect.signature(f).parameters for f in (rd.segment, rd.segment_batch))
    assert all(single[name] == batch[name] for name in batch.keys() - {"images"})
    assert single.keys() - batch.keys() == {"image", "channel_axis"}


def test_uneven_lighting():
    image, truth, _ = disk_and_box()
    assert iou(rd.segment(image + np.linspace(0, 0.6, 128)).mask, truth) > 0.95


def test_colour_that_grey_would_hide():
    image = np.where(DISK[..., None], [200, 100, 0], [100, 200, 0])
    assert np.array_equal(rd.segment(image, channel_axis=-1).mask, DISK)


def test_near_and_far_starts_stop_on_their_own():
    images = disk_image(96, 16).expand(2, 1, 96, 96)
    starts = [rd.disk((96, 96), radius=radius) for radius in (18, 45)]
    batch = rd.segment_batch(images, rd.GAC(), init=starts, dt1=0.5)  # no flood fill
    assert batch.converged.all() and batch.steps[0] < batch.steps[1] < 1000
    for index, start in enumerate(starts):
        alone = rd.segment(images[0, 0], rd.GAC(), init=start, dt1=0.5)
        assert alone.steps == batch.steps[index] and torch.equal(alone.phi, batch.phi[index])
        assert iou(alone.mask.numpy(), images[0, 0].numpy() > 0) > 0.95


def test_a_slow_front_is_not_at_rest():
    assert not rd.segment(DISK, rd.Motion(0.005), init=DISK, max_steps=300).converged


def test_callback_and_progress(capsys):
    states = []
    rd.segment(DISK, init=[(15, 15)], max_steps=3, callback=states.append, progress=True)
    assert [state.steps for state in states] == [1, 2, 3]
    assert len({state.phi.tobytes() for state in states}) == 3
    assert "step" in capsys.readouterr().err


def test_touching_phases_leave_no_gap():
    truth = touching_disks()
    assert np.array_equal(rd.segment(truth, phases=3).mask, truth)
    noisy = truth + np.random.default_rng(0).normal(0, 0.2, truth.shape)
    for init in (None, np.roll(truth, 2, 0)):
        result = rd.segment(noisy, phases=3, init=init)
        assert (result.mask == truth).mean() > 0.98 and ((result.phi > 0).sum(0) == 1).all()


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.zeros((12, 20, 3)), {}, "channel_axis=-1"),
        (np.zeros(5), {}, "2 or 3"),
        (np.where(DISK, np.inf, 0), {}, "infinite"),
        (DISK, {"roi": np.ones((8, 8))}, "roi has shape"),
        (DISK, {"init": np.ones((8, 8))}, "does not fit"),
        (DISK, {"init": [(40, 2)]}, "outside the image"),
        (DISK, {"init": [(-0.3, 2)]}, "outside the image"),
        (DISK, {"init": [(2, 31.3)]}, "outside the image"),
        (DISK, {"init": np.zeros((32, 32))}, "no pixel inside"),
        (DISK, {"spacing": (1, -1)}, "positive"),
        (DISK, {"dt2": 1}, "unstable"),
        (DISK, {"phases": 3, "model": rd.GAC()}, "phases="),
    ],
)
def test_errors_name_the_cause(image, options, message):
    with pytest.raises(ValueError, match=message):
        rd.segment(image, **options)
