"""Fronts, crumbs and thin parts on both backends, against SciPy and known answers."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from torch_rdlse._evolution.band.front import Front
from torch_rdlse._evolution.crumbs import without_crumbs
from torch_rdlse._evolution.thin_parts import with_thin_parts
from torch_rdlse._runtime.mode import mode_of

shapes = st.lists(st.integers(1, 14), min_size=2, max_size=3)
every_backend = pytest.mark.parametrize("backend", ["torch", "fused"])


def field(random, shape):
    return ndimage.gaussian_filter(random.normal(size=shape), 1).astype("f4")


@every_backend
@given(shapes, st.integers(1, 4), st.booleans(), st.integers(0, 99))
def test_a_front_spreads_a_pixel_a_step(backend, shape, steps, new_holes, seed):
    random = np.random.default_rng(seed)
    before, after = field(random, shape) - 0.1, field(random, shape)
    box, reached = np.ones((3,) * len(shape)), np.zeros(shape, bool)
    for start, won in ((before > 0, after > 0), ((before <= 0) | new_holes, after <= 0)):
        for _ in range(steps):
            start = ndimage.binary_dilation(start, box) & won
        reached |= start
    phi, front = torch.tensor(before)[None, None], Front(steps, new_holes)
    if backend == "torch":
        found = front.advanced(phi, torch.tensor(after)[None, None], mode_of(phi)).numpy()
    else:
        front.hold(phi, np.arange(before.size), found := after.ravel().copy())
    np.testing.assert_array_equal(found.reshape(shape), np.where(reached, after, before))


def dissolved(labels, start, margin, backend, fixed=None):
    fields = [
        torch.tensor(x)[None, None] for x in (labels.astype("i4"), start.astype("i4"), margin)
    ]
    fixed = None if fixed is None else torch.tensor(fixed)[None, None]
    return without_crumbs(*fields, fixed, mode_of(fields[2])._replace(backend=backend))[
        0, 0
    ].numpy()


@every_backend
def test_only_small_parts_that_were_cut_off_dissolve(backend):
    start = np.zeros((40, 60), int)
    start[5:35, 5:40], start[10:13, 50:53] = 1, 2
    margin = (ndimage.distance_transform_edt(start) + (start == 0)).astype("f4")
    expected = start.copy()
    expected[5:35, 33:40] = 0
    expected[10:32, 36:40] = 1  # cut off, and large
    labels = expected.copy()
    labels[5:7, 35:37], labels[8:10, 14:16], labels[25:35, 45:55] = (
        1,
        0,
        2,
    )  # a crumb, a hole, an island
    labels[28, 48] = 0  # which has a hole
    np.testing.assert_array_equal(dissolved(labels, start, margin, backend), expected)
    expected[8:10, 14:16] = 0
    np.testing.assert_array_equal(dissolved(labels, start, margin, backend, labels == 0), expected)


@every_backend
def test_on_a_plateau_what_is_cut_off_dissolves_and_what_was_there_stays(backend):
    start, labels = np.ones((2, 30, 30), int)
    start[14:17, 14:17] = start[2, 2] = labels[2, 2] = labels[8:23, 8:23] = 0
    expected = labels.copy()
    labels[13:18, 13:18] = start[13:18, 13:18]  # a ring, within the hole that has grown
    found = dissolved(labels, start, np.full(start.shape, 3, "f4"), backend)
    np.testing.assert_array_equal(found, expected)


@given(shapes, st.integers(0, 99))
def test_whole_parts_dissolve_alike_on_both_backends_and_the_start_stays(shape, seed):
    random = np.random.default_rng(seed)
    labels, start = (np.argmax([field(random, shape) for _ in range(3)], 0) for _ in range(2))
    margin = np.abs(field(random, shape))
    found = dissolved(labels, start, margin, "torch")
    np.testing.assert_array_equal(found, dissolved(labels, start, margin, "fused"))
    np.testing.assert_array_equal(dissolved(start, start, margin, "fused"), start)
    for label in range(3):
        parts, count = ndimage.label(labels == label)
        assert all(np.ptp(found[parts == k]) == 0 for k in range(1, count + 1))


def held(start, margin, backend, axes):
    """What is left of the start when all of it is to become label 9."""
    start, margin = (torch.tensor(x)[None, None] for x in (start.astype("i4"), margin.astype("f4")))
    mode = mode_of(margin)._replace(backend=backend)
    return with_thin_parts(0 * start + 9, start, margin, axes, mode)[0, 0].numpy() != 9


@every_backend
def test_a_sure_line_is_held_and_no_weak_one_nor_a_corner(backend):
    start, margin, line = np.zeros((40, 40)), np.ones((40, 40)), np.eye(40, k=20, dtype=bool)
    start[line] = start[15, :20] = start[25:35, 25:35] = start[24, 30] = 1
    margin[15, :20] = 0.3
    assert held(start, margin, backend, (0, 1))[1:19][line[1:19]].all()
    assert not held(start, margin, backend, (0, 1))[:, :20].any()
    assert not held(start, margin, backend, (0, 1))[22:].any()


@given(shapes, st.integers(0, 99))
def test_thin_parts_are_held_alike_on_both_backends(shape, seed):
    random = np.random.default_rng(seed)
    start, margin = field(random, shape) > 0, 1 - 0.5 * (random.random(shape) < 0.1)
    found = [held(start, margin, x, tuple(range(seed % 2, len(shape)))) for x in ("torch", "fused")]
    np.testing.assert_array_equal(*found)
