"""Scribbles and instances."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_rdlse as rd
from benchmarks.instances import precision
from benchmarks.support.scenes import iou
from torch_rdlse._solver.scribbles.constants import SCRIBBLES

from ..problems import ball, cell, noise, set_constants, touching_disks

DISK = ball((64, 64), 14)


def strokes(inside=7, outside=2):
    marks = np.zeros((64, 64), int)
    marks[31, 24:40], marks[4, 4:60] = inside, outside
    return marks


@given(st.integers(1, 70000), st.integers(1, 70000))
def test_any_labels_come_back(first, step):
    result = rd.segment_scribbles(cell(), strokes(first + step, first))
    assert set(np.unique(result.mask)) == {first, first + step} and result.converged
    assert iou(result.mask > first, DISK) > 0.97 and result.phi.shape == (2, 64, 64)


def test_a_side_of_two_colours_and_a_twin_with_no_stroke():
    truth, twin = (rd.disk((60, 120), (30, x), 18).numpy() > 0 for x in (30, 90))
    colours = np.array([(90, 90, 90), (200, 20, 20), (20, 160, 160)])
    image = colours[(truth | twin) * (1 + (np.arange(60) > 30))[:, None]] + noise((60, 120, 3), 5)
    marks = np.zeros((60, 120), int)
    marks[18:42, 30], marks[:, 60], marks[3, 60:], marks[:, 116] = 2, 1, 1, 1
    assert iou(rd.segment_scribbles(image, marks, channel_axis=-1).mask == 2, truth) > 0.95


def test_a_marked_pixel_keeps_its_label_and_a_stroke_updates_the_result():
    truth, marks = touching_disks(), np.zeros((40, 60), int)
    image = (truth > 0) + 0.3 * (truth == 2) + noise(truth.shape, 0.03)
    marks[[2, 36]], marks[20, 14:46], marks[37, 5] = 1, 2, 2
    first = rd.segment_scribbles(image, marks)
    assert iou(first.mask == 2, truth > 0) > 0.9
    marks[20, 30:46], marks[12:28, 40] = 0, 3
    second = rd.segment_scribbles(image, marks, init=first)
    assert iou(second.mask == 3, truth == 2) > 0.9 and iou(second.mask == 2, truth == 1) > 0.9
    assert all(np.array_equal(x.mask[37, 5], 2) for x in (first, second))
    assert np.array_equal(second.mask[marks > 0], marks[marks > 0])


def test_strokes_on_one_slice_segment_a_volume_within_a_region():
    truth = rd.disk((20, 40, 40), radius=12, spacing=(2, 1, 1)) > 0
    marks, roi = torch.zeros(truth.shape, dtype=torch.uint8), torch.ones(truth.shape)
    marks[10, 20, 14:26], marks[10, 2], roi[:, :, :3] = 2, 1, 0
    image = truth + 0.15 * torch.randn(truth.shape)
    mask = rd.segment_scribbles(image, marks, spacing=(2, 1, 1), roi=roi).mask
    assert iou(mask.numpy() == 2, truth.numpy()) > 0.93 and not mask[:9, :, :3].any()


def test_on_thick_slices_a_slices_own_strokes_count_for_more(monkeypatch):
    """The object jumps between slices, and looks just like the tissue beside it."""
    columns = np.indices((6, 48, 64))[2]
    borders = np.array([20, 44] * 3).reshape(-1, 1, 1)
    truth = columns < borders
    image = (np.abs(columns - borders + 0.5) < 2) + noise(truth.shape, 0.02)
    marks = np.zeros(truth.shape, int)
    for plane, border in zip(marks, borders.ravel(), strict=True):
        plane[8::16, 2 : border - 4], plane[8::16, border + 4 : -2] = 2, 1

    def score():
        return iou(rd.segment_scribbles(image, marks, spacing=(3, 1, 1)).mask == 2, truth)

    weighted = score()
    set_constants(monkeypatch, SCRIBBLES, thick_slice_cost=1.0)
    assert weighted > max(score(), 0.99)


def test_strokes_cross_thick_slices_on_a_coarser_grid(monkeypatch):
    spacing = (6, 1, 1)
    truth = rd.disk((9, 64, 64), radius=20, spacing=spacing).numpy() > 0
    marks = np.zeros(truth.shape, int)
    marks[4, 32, 20:44], marks[4, 3], marks[0, 60] = 2, 1, 1
    set_constants(monkeypatch, SCRIBBLES, max_nodes_3d=truth.size // 3)
    mask = rd.segment_scribbles(truth + noise(truth.shape, 0.1), marks, spacing=spacing).mask
    assert iou(mask == 2, truth) > 0.93


@pytest.mark.parametrize("seeds", [None, [(20, 17), (20, 43)]])
def test_touching_disks_divide_at_the_neck(seeds):
    truth = touching_disks()
    result = rd.segment_instances((truth > 0) + noise(truth.shape, 0.05), seeds)
    assert precision(result.mask, truth) > 0.9 and result.converged
    assert np.array_equal(result.phi > 0, result.mask > 0)


def test_seeds_keep_their_labels_and_find_a_dim_object():
    disks = [rd.disk((50, 120), (25, x), 11).numpy() > 0 for x in (20, 60, 100)]
    image = disks[0] + 0.2 * disks[1] + disks[2] + noise((50, 120), 0.01)
    seeds = np.zeros((50, 120), int)
    seeds[25, 20], seeds[25, 60] = 900, 4
    mask = rd.segment_instances(image, seeds).mask
    assert iou(mask == 900, disks[0]) > 0.95 and iou(mask == 4, disks[1]) > 0.9
    assert not mask[disks[2]].any()


def test_a_seed_on_no_peak_keeps_its_share():
    large, small = rd.disk((60, 80), (30, 30), 18), rd.disk((60, 80), (30, 49), 9)
    image = (torch.maximum(large, small) > 0).numpy() + noise((60, 80), 0.03)
    mask = rd.segment_instances(image, [(30, 30), (30, 51)]).mask
    assert iou(mask == 1, large.numpy() > 0) > 0.85 and iou(mask == 2, small.numpy() > 0) > 0.65


def test_spots_do_not_split_an_object_and_a_ring_stays_one():
    spotted = ball((90, 90), 35)
    for y, x in ((44, 44), (30, 50), (58, 36), (52, 62)):
        spotted[y : y + 4, x : x + 4] = False
    for shape in (spotted, ball((90, 90), 30) & ~ball((90, 90), 20)):
        mask = rd.segment_instances(shape + noise(shape.shape, 0.03)).mask
        assert mask.max() == 1 and iou(mask > 0, shape) > 0.95


def test_instances_in_a_volume_and_in_nothing():
    balls = [rd.disk((16, 32, 56), (7.5, 16, x), 11, spacing=(2, 1, 1)) for x in (18, 37)]
    image = (torch.maximum(*balls) > 0).float()
    mask = rd.segment_instances(image, spacing=(2, 1, 1)).mask
    assert precision(mask.numpy(), (image * (1 + (balls[1] > balls[0]))).long().numpy()) > 0.9
    roi = torch.arange(56).expand(16, 32, 56) < 26
    assert rd.segment_instances(image, spacing=(2, 1, 1), roi=roi).mask.max() == 1
    assert not rd.segment_instances(noise((40, 40), 1)).mask.any()


@pytest.mark.parametrize(
    ("function", "marks", "message"),
    [
        (rd.segment_scribbles, strokes(0, 0), "no strokes"),
        (rd.segment_scribbles, strokes(3, 0), "only the label 3"),
        (rd.segment_scribbles, strokes()[:9], "must be the same"),
        (rd.segment_scribbles, strokes(-1), "whole numbers"),
        (rd.segment_scribbles, strokes() / 3, "whole numbers"),
        (rd.segment_instances, [(70, 3)], "outside the image"),
        (rd.segment_instances, [(3, 3), (3, 3)], "drop one"),
        (rd.segment_instances, [], "empty"),
        (rd.segment_instances, strokes()[:9], "must be the same"),
    ],
)
def test_errors_name_the_cause(function, marks, message):
    with pytest.raises(ValueError, match=message):
        function(cell(), marks)
