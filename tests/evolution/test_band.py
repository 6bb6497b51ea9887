"""The fixed narrow band on each of its routes, against the definition on the whole grid."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import torch_rdlse as rd
from torch_rdlse._equation.models import GivenForce
from torch_rdlse._evolution.backends import with_backend
from torch_rdlse._evolution.band.constants import BAND
from torch_rdlse._evolution.band.fixed import BandTerms, evolve_band
from torch_rdlse._evolution.band.pixels import Extent, find_band
from torch_rdlse._evolution.equation import Equation
from torch_rdlse._runtime.mode import mode_of

from ..problems import gradients, set_constants

shapes = st.lists(st.integers(1, 12), min_size=2, max_size=3)


def evolved(route, spacing, *, phi, force, mu, edge, dt2, steps=3):
    """The terms come on the whole grid, so that their gradients can be compared."""
    mode = with_backend(mode_of(phi), "fused" if route == "fused" else "torch")
    band = find_band(phi, Extent([1] * len(spacing), 0.0, None), mode_of(phi))
    terms = BandTerms(*map(band.values, (force, mu, edge)))
    equation = Equation.stable(GivenForce(width=2.0, eps=1.5), spacing, 1.0)
    if route != "definition":
        return evolve_band(equation, phi, band, terms, dt2, steps, mode)
    problem = equation.problem(phi, mode, dt2=dt2, **terms.on_grid(band))
    return band.where(problem.advance(phi, steps), phi)


def inputs_for(phi):
    """Some forces meet their cap, and the curvature's weight stays below its own."""
    fields = {"force": 20 * torch.randn_like(phi), "mu": torch.rand_like(phi)}
    return fields | {"phi": phi, "edge": torch.rand_like(phi), "dt2": phi.new_tensor(0.1)}


@given(shapes, st.integers(0, 99))
def test_the_listed_step_has_the_definitions_values_and_gradients(shape, seed):
    torch.manual_seed(seed)
    inputs, spacing = inputs_for(torch.randn(2, 1, *shape).double()), (1, 1.4, 2)[: len(shape)]
    found, expected = (
        gradients(lambda route=route, **x: evolved(route, spacing, **x), inputs)
        for route in ("torch", "definition")
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("budgets", [(2**17, 2**20), (9000, 2**20), (1, 1)])
@pytest.mark.parametrize("shape", [(170, 25), (170, 4, 6)])
def test_boxes_and_slabs_leave_no_seams(shape, budgets, monkeypatch):
    set_constants(monkeypatch, BAND, joined_pixels=budgets[0], slab_pixels=budgets[1])
    torch.set_num_threads(2)
    disks = [rd.disk(shape, (y, *[2] * (len(shape) - 1)), r) for y, r in ((9, 4), (99, 3))]
    phi = torch.stack([torch.randn(shape), disks[0], -torch.ones(shape), *disks])[:, None]
    inputs, spacing = inputs_for(phi.clamp(-3, 3)), (1.0,) * len(shape)
    kept = inputs["phi"].clone()
    found, expected = (evolved(route, spacing, **inputs) for route in ("fused", "definition"))
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
    assert torch.equal(inputs["phi"], kept) and (found - kept).abs().max() > 1


@given(shapes, st.integers(1, 3), st.sampled_from([0.0, 0.5]), st.integers(0, 99))
def test_a_band_holds_the_pixels_with_both_sides_near(backend, shape, radius, uncertainty, seed):
    torch.manual_seed(seed)
    phi, allowed = torch.randn(2, 1, *shape) + 1.5, torch.rand(2, 1, *shape) < 0.9
    box = (1, 1, *[2 * radius + 1] * len(shape))
    inside, outside = (ndimage.maximum_filter(x.numpy(), box) for x in (phi > 0, phi <= 0))
    expected = (torch.from_numpy(inside & outside) | (phi.abs() < uncertainty)) & allowed
    extent = Extent([radius] * len(shape), uncertainty, allowed)
    band = find_band(phi, extent, with_backend(mode_of(phi), backend))
    assert torch.equal(band.pixels, expected.flatten().nonzero()[:, 0])
    assert torch.equal(band.numbers > 0, expected)
    assert band.values(band.numbers).tolist() == list(range(1, len(band.pixels) + 1))
