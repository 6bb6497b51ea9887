"""Polygons and meshes for each label, and their simplification."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage.measure import points_in_poly

import torch_rdlse as rd

from ..problems import ball, touching_disks


def distances(points, line):
    """From each point to a line of segments."""
    starts, steps = line[:-1], np.diff(line, axis=0)
    along = np.einsum("psk,sk->ps", points[:, None] - starts, steps) / (steps**2).sum(1)
    nearest = starts + along.clip(0, 1)[..., None] * steps
    return np.linalg.norm(points[:, None] - nearest, axis=2).min(1)


def euler(vertices, faces):
    """Of a mesh in which each edge is run once in each direction."""
    edges = list(zip(faces.ravel(), np.roll(faces, 1, 1).ravel(), strict=True))
    assert len(set(edges)) == len(edges) and set(edges) == {(b, a) for a, b in edges}
    return len(vertices) - len(edges) // 2 + len(faces)


def test_each_label_has_a_polygon_around_its_pixels():
    result = rd.refine_mask(torch.tensor(touching_disks()[::2, ::2] * 7), shape=(40, 60))
    polygons, centres = result.contours(spacing=(2, 3)), np.indices((40, 60)).reshape(2, -1).T
    assert list(polygons) == [7, 14]
    for label, (line,) in polygons.items():
        assert np.array_equal(points_in_poly(centres * (2, 3), line), result.mask.ravel() == label)


def test_a_polygon_is_rounder_than_the_masks_pixels():
    mask = ball((50, 50), 20)
    (smooth,), (jagged,) = rd.refine_mask(mask).contours()[True], rd.contours(mask - 0.5)
    errors = [np.std(np.linalg.norm(line - 24.5, axis=1)) for line in (smooth, jagged)]
    assert errors[0] < 0.6 * errors[1]


@given(st.floats(0.05, 30))
def test_a_simplified_line_stays_closed_and_within_the_tolerance(tolerance):
    phi = rd.disk((50, 50), radius=20)
    (line,), (simplified,) = rd.contours(phi), rd.contours(phi, tolerance=tolerance)
    assert 4 <= len(simplified) < len(line) / 2 and np.array_equal(simplified[0], simplified[-1])
    assert distances(line, simplified).max() <= tolerance


@pytest.mark.parametrize(("tolerance", "share"), [(0.1, 0.5), (0.5, 0.2), (50, 0.05)])
def test_a_simplified_torus_stays_one_and_within_the_tolerance(tolerance, share):
    def depth(z, y, x):
        return 6 - np.hypot(np.hypot(y - 21.3, x - 21.6) - 13, z - 8.4)

    phi = depth(*np.indices((18, 44, 44)))
    vertices, faces = rd.surface(phi, tolerance=tolerance)
    assert euler(vertices, faces) == 0 and len(faces) < share * len(rd.surface(phi)[1])
    assert np.abs(depth(*vertices[faces].mean(1).T)).max() < tolerance + 0.05


def test_each_label_has_a_closed_mesh_in_its_place():
    labels = np.concatenate([3 * ball((16, 16, 16), 6), -2 * ball((16, 16, 16), 4)], 2)
    meshes = rd.refine_mask(labels).surfaces(spacing=2, tolerance=0.2)
    for label, radius, centre in ((3, 12, (15, 15, 15)), (-2, 8, (15, 15, 47))):
        vertices, faces = meshes.pop(label)
        assert np.linalg.norm(vertices - centre, axis=1) == pytest.approx(radius, abs=0.6)
        assert euler(vertices, faces) == 2
    assert not meshes


def test_wrong_calls_are_named():
    result = rd.refine_mask(ball((9, 9), 3))
    with pytest.raises(ValueError, match="surfaces for one volume"):
        result.surfaces()
    with pytest.raises(ValueError, match="tolerance"):
        result.contours(tolerance=-1)
