"""``fill_slices`` on shapes whose every slice is known."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import torch_rdlse as rd
from benchmarks.support.scenes import iou

from ..problems import ball, noise


def disks(centres, radii, shape=(48, 48)):
    radii = np.broadcast_to(radii, len(centres))
    return np.stack([rd.disk(shape, x, r).numpy() > 0 for x, r in zip(centres, radii, strict=True)])


def only(labels, **indices):
    """Slices along the axes z, y and x."""
    sparse = np.zeros_like(labels)
    for name, kept in indices.items():
        place = (slice(None),) * "zyx".index(name) + (list(kept),)
        sparse[place] = labels[place]
    return sparse


def parts(mask):
    return ndimage.label(mask, np.ones([3] * mask.ndim))[1]


def swinging(frames=13, swing=14):
    """Two textured disks that swing out and back, so that the end slices do not tell their way."""
    shifts = np.round(swing * np.sin(np.linspace(0, np.pi, frames))).astype(int)
    one = sum(k * disks([(y, 20)], 9, (64, 64))[0] for k, y in ((3, 18), (7, 46)))
    labels = np.stack([np.roll(one, x, 1) for x in shifts])
    back, own = (ndimage.gaussian_filter(noise((64, 64), 60, seed), 1.5) for seed in (0, 1))
    image = np.where(labels, np.stack([np.roll(own, x, 1) for x in shifts]) + 80, back)
    return labels, image + noise(labels.shape, 2)


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("thickness", [1, 3])
def test_a_ball_is_completed_along_the_axis_that_is_found(axis, thickness):
    truth = ball((45, 45, 45), 19)
    kept = [first + k for first in (5, 13, 21, 29, 37) for k in range(thickness)]
    found = rd.fill_slices(only(truth, **{"zyx"[axis]: kept}))
    mask, between = found.mask.swapaxes(0, axis), slice(5, kept[-1] + 1)
    assert found.mask.dtype == bool and found.notice is None
    assert iou(mask[between], truth[between]) > 0.96 and mask.sum() == mask[between].sum()
    assert np.array_equal(found.phi > 0, found.mask)


def test_the_labels_follow_the_image_where_the_drawn_slices_do_not_tell(backend):
    labels, image = swinging()
    sparse = only(labels, z=[0, 12])
    found = rd.fill_slices(sparse, image, backend=backend)
    assert found.backend == backend and found.steps > 0
    assert (
        min(iou(a == k, b == k) for a, b in zip(found.mask, labels, strict=True) for k in (3, 7))
        > 0.8
    )
    assert iou(rd.fill_slices(sparse).mask > 0, labels > 0) < 0.4


def test_colour_tensors_and_missing_pixels():
    labels, image = swinging(7, 8)
    colour = np.stack([image, 2 * image, image], -1)
    colour[3, :4] = np.nan
    found = rd.fill_slices(torch.tensor(only(labels, z=[0, 6])).short(), torch.tensor(colour))
    assert found.mask.dtype == torch.int16 and iou(found.mask.numpy() == 7, labels == 7) > 0.85


@pytest.mark.parametrize("image", [noise((9, 48, 48), 1), np.zeros((9, 48, 48))])
def test_an_image_that_shows_nothing_does_no_harm(image):
    truth = disks([(24, 24)] * 9, 8)
    assert iou(rd.fill_slices(only(truth, z=[0, 8]), image).mask, truth) > 0.97


def test_nothing_is_made_up_beyond_the_last_slice_unless_asked():
    labels, image = swinging(9, 10)
    sparse = only(labels, z=[3])
    alone = rd.fill_slices(sparse, image)
    assert np.array_equal(alone.mask, sparse) and "extend=" in alone.notice
    some = rd.fill_slices(sparse, image, extend=2).mask
    assert np.flatnonzero(some.any((1, 2))).tolist() == [1, 2, 3, 4, 5]
    assert iou(rd.fill_slices(sparse, image, extend=True).mask == 3, labels == 3) > 0.85


def test_whole_objects_are_not_taken_for_slices():
    whole = np.concatenate([ball((20, 20, 20), 7)] * 2)
    found = rd.fill_slices(whole)
    assert np.array_equal(found.mask, whole) and "Nothing was filled" in found.notice
    assert rd.fill_slices(whole, axis=0).mask[20].any()


def test_an_empty_slice_that_is_named_ends_the_object():
    sparse = only(disks([(24, 24)] * 17, 10), z=[0, 16])
    for options in (
        {"slices": [8]},
        {"slices": {0: range(0, 17, 8)}},
        {"axis": -3, "slices": [-9]},
    ):
        found = rd.fill_slices(sparse, **options)
        areas = found.mask.sum((1, 2))
        assert areas[8] == 0 < areas[5] and (np.diff(areas[:9]) <= 0).all() and not found.notice


def test_a_part_splits_and_another_ends():
    sparse = np.zeros((11, 64, 64), bool)
    sparse[0] = disks([(20, 32), (52, 32)], [14, 6], (64, 64)).any(0)
    sparse[10] = disks([(20, 20), (20, 44)], 8, (64, 64)).any(0)
    mask = rd.fill_slices(sparse).mask
    assert parts(mask[:, :40]) == 1 and [parts(mask[k, :40]) for k in (1, 9)] == [1, 2]
    ending = mask[:, 40:].sum((1, 2))
    assert (np.diff(ending) <= 0).all() and ending[4] > 0.4 * ending[0] and ending[9] < 5


def test_an_oblique_vessel_and_a_narrowing_ring_stay_whole():
    vessel = disks([(8 + 2 * z, 10 + 1.5 * z) for z in range(17)], 3.2)
    mask = rd.fill_slices(only(vessel, z=[0, 8, 16])).mask
    assert parts(mask) == 1 and iou(mask, vessel) > 0.85
    radii, centres = np.linspace(20, 12, 9), [(24, 24)] * 9
    ring = disks(centres, radii) & ~disks(centres, radii - 3)
    assert iou(rd.fill_slices(only(ring, z=[0, 8])).mask, ring) > 0.9


def test_labels_that_touch_leave_no_cracks():
    z, y, _ = np.indices((9, 48, 48))
    truth = disks([(24, 24)] * 9, 18) * np.where(y < 14 + 2 * z, 2, 5)
    mask = rd.fill_slices(only(truth, z=[0, 8])).mask
    assert np.array_equal(mask > 0, truth > 0) and iou(mask == 2, truth == 2) > 0.9


def test_slices_along_several_axes_are_found_and_all_count():
    truth = ball((41, 41, 41), 17) * (1 + (np.indices((41, 41, 41))[2] > 22))
    kept = {"z": [10, 20, 30], "y": [6, 16, 26, 35], "x": [12, 28]}
    sparse = only(truth, **kept)
    mask = rd.fill_slices(sparse).mask
    assert np.array_equal(only(mask, **kept), sparse)
    assert np.array_equal(mask, rd.fill_slices(sparse, slices=dict(enumerate(kept.values()))).mask)
    best = max(
        iou(rd.fill_slices(only(truth, **{k: x})).mask > 0, truth > 0) for k, x in kept.items()
    )
    assert iou(mask > 0, truth > 0) > max(best, 0.93) and iou(mask == 2, truth == 2) > 0.85


def test_distances_follow_the_spacing():
    z, y, x = np.indices((9, 16, 64))
    truth = np.hypot(4 * (y - 7.5), x - 31.5) < 8 + 2.5 * z
    sparse = only(truth, z=[0, 8])
    assert iou(rd.fill_slices(sparse, spacing=(1, 4, 1)).mask, truth) > 0.9


def test_volumes_in_time():
    truth = disks([(10, 10, 7 + 2 * t) for t in range(3)], 5, (20, 20, 20))
    mask = rd.fill_slices(only(truth, z=[0]), truth + noise(truth.shape, 0.02), extend=True).mask
    assert iou(mask[2], truth[2]) > 0.75


def test_a_flow_from_a_coarser_grid_serves(monkeypatch):
    from torch_rdlse._filling.constants import FILLING

    monkeypatch.setitem(vars(FILLING), "max_pixels", 2000)
    labels, image = swinging(7, 8)
    assert iou(rd.fill_slices(only(labels, z=[0, 6]), image).mask > 0, labels > 0) > 0.8


def test_a_label_that_skips_a_slice_is_pointed_out():
    labels = swinging(9, 0)[0]
    sparse = only(labels, z=[0, 4, 8])
    sparse[4] *= sparse[4] == 3
    assert "Label 7 is missing from slice 4 of axis 0" in rd.fill_slices(sparse).notice


@settings(max_examples=25)
@given(
    st.tuples(st.integers(3, 9), st.sampled_from([1, 2, 14]), st.sampled_from([1, 17])),
    st.sampled_from(["u1", "i8", "f4"]),
    st.integers(0, 999),
)
def test_drawn_slices_stay_and_no_label_is_made_up(shape, dtype, seed):
    random = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(random.normal(size=shape), random.uniform(0, 2))
    values = np.array([-4 if dtype != "u1" else 255, 0, 0, 9, 3], dtype)
    labels = values[np.digitize(field, np.quantile(field, [0.2, 0.4, 0.6, 0.8]))]
    kept = sorted({int(np.argwhere(labels)[0, 0]), *random.integers(shape[0], size=2).tolist()})
    sparse = only(labels, z=kept)
    before = sparse.copy()
    mask = rd.fill_slices(sparse, field if seed % 2 else None, axis=0, slices=kept).mask
    assert mask.dtype == dtype and np.array_equal(sparse, before)
    assert np.array_equal(mask[kept], sparse[kept]) and np.isin(mask, [0, *np.unique(sparse)]).all()
    assert not mask[: kept[0]].any() and not mask[kept[-1] + 1 :].any()


SPARSE = only(np.ones((5, 6, 7), int), z=[0, 4])


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((SPARSE[0],), {}, "give a volume"),
        ((0 * SPARSE,), {}, "0 everywhere"),
        ((noise((9, 9, 9), 1),), {}, "probabilities"),
        ((SPARSE, SPARSE.T), {}, "must be the same"),
        ((SPARSE,), {"axis": 3}, "3 axes"),
        ((SPARSE,), {"slices": [5]}, "no slice 5"),
        ((SPARSE,), {"slices": [1.5]}, "whole numbers"),
        ((SPARSE,), {"axis": 0, "slices": {0: [1]}}, "drop axis="),
        ((SPARSE,), {"extend": -1}, "extend"),
        ((SPARSE[None],), {"axis": 1}, "along axis 0"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        rd.fill_slices(*arguments, **options)
