"""Starts, signed distances and outlines."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import ndimage

import torch_rdlse as rd


def test_the_zero_crossing_lies_halfway():
    phi = rd.signed_distance(np.pad(np.ones((3, 3)), 1)[None, None], spacing=(1, 0.5))[0, 0]
    assert phi[1, 2] == -phi[0, 2] > 0 and phi[2, 1] == -phi[2, 0] == 0.25


@given(arrays(bool, st.tuples(*[st.integers(1, 6)] * 4)))
def test_signed_distance_keeps_the_mask_and_is_odd(mask):
    phi = rd.signed_distance(mask)
    assert np.array_equal(phi > 0, mask) and np.array_equal(rd.signed_distance(~mask), -phi)


def test_box_is_a_distance():
    phi = rd.box((30, 30), (10, 8), (20, 25)).numpy()
    outside = ndimage.distance_transform_edt(phi < 0)
    assert np.abs(outside + phi)[phi < 0].max() < 0.75 and phi.max() == 4.5


def test_contours_and_surfaces_are_sub_pixel():
    (line,) = rd.contours(rd.disk((40, 20), (20, 10), 7.3, spacing=(1, 2)), spacing=(1, 2))
    assert np.hypot(*(line - 20).T) == pytest.approx(7.3, abs=0.08)
    vertices, faces = rd.surface(rd.disk((20, 20, 20), radius=6.2))
    a, b, c = vertices[faces].transpose(1, 0, 2)
    assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 == pytest.approx(
        4 * math.pi * 6.2**2, rel=0.02
    )


@pytest.mark.parametrize("convert", [np.asarray, torch.from_numpy])
@pytest.mark.parametrize("shape", [(9, 11), (5, 9, 11)])
def test_signed_distance_of_a_plain_image_or_volume(shape, convert):
    mask, spacing = rd.disk(shape, radius=2).numpy() > 0, (2, 1, 1)[: len(shape)]
    phi = rd.signed_distance(convert(mask), spacing)
    assert type(phi) is type(convert(mask)) and phi.shape == shape
    assert np.array_equal(phi, rd.signed_distance(mask[None, None], spacing)[0, 0])
    for wrong in (mask.ravel(), mask[:0]):
        with pytest.raises(ValueError, match=r"must have shape \(H, W\)"):
            rd.signed_distance(wrong)
