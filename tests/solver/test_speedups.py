"""The solver's speed-ups, against the dense evolution."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_rdlse as rd
from benchmarks.support.scenes import disk_and_box, iou
from torch_rdlse._evolution.problem import Problem
from torch_rdlse._solver.speedups.constants import SPEEDUPS

from ..problems import ball, noise, set_constants


def densely(*arguments, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "torch_rdlse._solver.two_phase.dynamics.choose_stepper",
            lambda problem, *_, **__: problem,
        )
        return rd.segment(*arguments, **options)


@pytest.mark.parametrize("balloon", [-0.3, -0.5, -1.0])
@pytest.mark.parametrize(("size", "ndim"), [(256, 2), (64, 3)])
@pytest.mark.slow
def test_a_flood_fill_ends_at_the_same_mask(size, ndim, balloon):
    image, _, start = disk_and_box(size, ndim=ndim)
    quick, dense = (run(image, rd.GAC(balloon), init=start) for run in (rd.segment, densely))
    assert quick.converged and quick.steps <= dense.steps and iou(quick.mask, dense.mask) > 0.985


@given(st.integers(0, 1000))
def test_it_loses_no_small_object(seed):
    centres = 40 * np.indices((3, 3)).reshape(2, -1).T + 20
    centres = centres + np.random.default_rng(seed).integers(-8, 8, (9, 2))
    image = sum(rd.disk((120, 120), centre.tolist(), 4).numpy() > 0 for centre in centres)
    assert rd.segment(image + noise(image.shape, 0.05, seed), rd.GAC()).mask[*centres.T].all()


def test_a_narrow_gap_and_a_pinhole_in_the_start_stay_closed():
    image = ball((128, 128), 40) & ~ball((128, 128), 36)
    image[63:65, 90:] = False
    start = ball((128, 128), 60)
    start[64, 50] = False
    assert iou(rd.segment(image, rd.GAC(), init=start).mask, ball((128, 128), 40)) > 0.95


def test_a_growing_front_keeps_to_its_region():
    image, roi = ball((200, 200), 80) + noise((200, 200), 0.03), np.ones((200, 200), bool)
    roi[:, 120:123] = False
    result = rd.segment(image, rd.GAC(0.5), init=[(100, 80)], roi=roi)
    assert iou(result.mask, ball((200, 200), 80) & (np.arange(200) < 120)) > 0.96
    assert result.steps < densely(image, rd.GAC(0.5), init=[(100, 80)], roi=roi).steps


@pytest.mark.parametrize("model", [rd.GAC(0.5), rd.GAC(-0.5), rd.EdgeBased()])
def test_work_follows_the_contour(model, monkeypatch):
    image = ball((300, 300), 14) + noise((300, 300), 0.02)
    start = ball((300, 300), 6 if model.balloon > 0 else 24)
    options = {"init": start, "max_steps": 75, "tolerance": None}
    dense, sizes, advance = densely(image, model, **options), [], Problem.advance

    def counted(self, phi, *steps):
        sizes.append(phi.numel())
        return advance(self, phi, *steps)

    monkeypatch.setattr(Problem, "advance", counted)
    assert iou(rd.segment(image, model, **options).mask, dense.mask) > 0.98
    assert max(sizes) < image.size / 10


def test_samples_of_a_batch_get_their_own_flood_fills():
    images = np.stack([ball((96, 96), radius) + noise((96, 96), 0.03) for radius in (8, 30, 3)])
    batch = rd.segment_batch(images[:, None], rd.GAC())
    for image, mask, steps in zip(images, batch.mask, batch.steps, strict=True):
        alone = rd.segment(image, rd.GAC())
        assert alone.steps == steps and np.array_equal(alone.mask, mask)


@pytest.mark.parametrize(
    ("shape", "window"), [((90, 101), 15), ((90, 101), 41), ((30, 33, 35), 15)]
)
def test_held_means_give_the_mask_of_exact_ones(shape, window):
    truth = ball(shape, min(shape) / 4)
    image = truth + np.linspace(0, 0.7, shape[-1]) + noise(shape, 0.1)
    model = rd.ChanVese(window=window, lambda1=torch.ones(1, 1, *shape), nu=0.02)
    start = ball(shape, min(shape) / 4 + 3)
    slow, exact = (run(image, model, init=start) for run in (rd.segment, densely))
    assert slow.converged and iou(slow.mask, exact.mask) > 0.98
    watched = rd.segment(image, model, init=start, callback=lambda _: None)
    assert np.array_equal(watched.mask, slow.mask)


@pytest.mark.parametrize("busy_elsewhere", [False, True])
@pytest.mark.parametrize(("balloon", "radius"), [(-0.5, 60), (0.5, 4), (0, 53)])
def test_a_crop_gives_the_whole_images_mask(balloon, radius, busy_elsewhere, monkeypatch):
    shape, sizes, advance = (700, 800), [], Problem.advance
    truth, start = (rd.disk(shape, (90, 740), r).numpy() > 0 for r in (50, radius))
    image = truth + noise(shape, 0.05)
    image[300:] += busy_elsewhere * noise(shape, 0.3, 1)[300:]
    image[5, 5] = np.nan
    whole = rd.segment(image, rd.GAC(balloon), init=start)

    def recorded(self, phi, *steps):
        sizes.append(phi.numel())
        return advance(self, phi, *steps)

    set_constants(monkeypatch, SPEEDUPS, crop_above_pixels=0)
    monkeypatch.setattr(Problem, "advance", recorded)
    near = rd.segment(image, rd.GAC(balloon), init=start)
    assert iou(near.mask, whole.mask) > 0.99 and iou(near.mask, truth) > 0.93
    assert np.array_equal(near.mask, near.phi > 0) and not np.array_equal(near.phi, whole.phi)
    assert max(sizes) < image.size / 5


def test_an_object_that_outgrows_every_crop_is_solved_whole(monkeypatch):
    image = ball((300, 300), 120) + noise((300, 300), 0.03)
    whole = rd.segment(image, rd.GAC(0.5), init=[(150, 150)])
    set_constants(monkeypatch, SPEEDUPS, crop_above_pixels=0)
    assert np.array_equal(rd.segment(image, rd.GAC(0.5), init=[(150, 150)]).phi, whole.phi)


def test_a_crop_judges_edges_by_the_whole_image(monkeypatch):
    """Beside strong texture, a faint outline counts as none, and the contour passes it."""
    shape = (600, 600)
    faint, start = (rd.disk(shape, (70, 70), r).numpy() > 0 for r in (20, 30))
    image = 0.1 * faint + noise(shape, 0.002)
    busy = image + noise(shape, 3, 1) * (np.arange(600) > 200)
    wholes = [rd.segment(x, rd.GAC(), init=start).mask for x in (image, busy)]
    assert iou(*wholes) < 0.9
    set_constants(monkeypatch, SPEEDUPS, crop_above_pixels=0)
    for picture, whole in zip((image, busy), wholes, strict=True):
        assert iou(rd.segment(picture, rd.GAC(), init=start).mask, whole) > 0.97


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.bfloat16, torch.float64])
@pytest.mark.parametrize("region", [None, np.s_[:, :70], np.s_[:, 150:]])
@pytest.mark.slow
def test_crops_of_thin_volumes_in_any_type_and_region(dtype, region, monkeypatch):
    shape, spacing = (5, 200, 220), (3, 1, 1)
    truth, start = (rd.disk(shape, (2, 40, 40), r, spacing=spacing) > 0 for r in (14, 19))
    image, roi = torch.stack([truth, truth], -1).to(dtype), torch.zeros(shape, dtype=torch.bool)
    roi[region or ...] = True
    options = {"init": start, "roi": region and roi, "spacing": spacing, "channel_axis": -1}
    whole = rd.segment(image, rd.GAC(), **options)
    set_constants(monkeypatch, SPEEDUPS, crop_above_pixels=0)
    near = rd.segment(image, rd.GAC(), **options)
    assert near.phi.dtype == whole.phi.dtype and iou(near.mask.numpy(), whole.mask.numpy()) > 0.95


def test_max_steps_only_ends_a_run():
    image, seed = ball((200, 200), 80) + noise((200, 200), 0.03), [(100, 100)]
    states = []
    whole = rd.segment(image, rd.GAC(0.5), init=seed, callback=states.append, callback_every=25)
    for limit in (25, 4999, 10**6):
        found = rd.segment(image, rd.GAC(0.5), init=seed, max_steps=limit)
        expected = states[0] if limit == 25 else whole
        assert found.steps == expected.steps and np.array_equal(found.phi, expected.phi)
