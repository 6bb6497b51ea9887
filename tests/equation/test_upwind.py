"""The upwind scheme against plain NumPy, finite differences and exact solutions."""

import math

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.integrate import solve_ivp
from skimage.draw import line_nd

import torch_rdlse as rd
from benchmarks.support.scenes import iou

from .. import reference
from ..problems import UPWIND, assert_backends_agree, every_upwind_problem, gradients
from .test_equations import radius_of, shapes

SPACING = (1.0, 2.5, 0.7)  # unequal, so that all of these tests share their kernels


def upwind(model, steps, **options):
    return rd.RDLSE(model, steps, scheme="upwind", **options)


@every_upwind_problem
@settings(max_examples=15)
@given(shapes, st.integers(0, 99))
@example((1, 2), 0)
@example((2, 1, 5), 0)
def test_backends_match_numpy(problem, shape, seed):
    spacing, inputs = SPACING[: len(shape)], problem.inputs(shape, batch=1, seed=seed)
    sample = {k: x[0].numpy() if x.ndim else float(x) for k, x in inputs.items()}
    sample |= {k: x[0] for k, x in sample.items() if np.ndim(x) and k not in ("image", "velocity")}
    expected = reference.evolve_upwind(problem.model, sample, spacing, 2)
    for backend in ("torch", "fused"):
        found = upwind(problem.model, 2, spacing=spacing, backend=backend)(**inputs)
        np.testing.assert_allclose(found[0, 0], expected, atol=1e-9)


@every_upwind_problem
@settings(max_examples=10)
@given(shapes, st.sampled_from([1, 3]), st.integers(0, 99))
@example((130, 20), 2, 0)  # several tiles
@example((66, 35, 120), 1, 0)
@example((5, 6), 65, 0)  # checkpoints
@pytest.mark.slow
def test_the_adjoint_matches_autograd(problem, shape, steps, seed):
    inputs, spacing = problem.inputs(shape, seed=seed), SPACING[: len(shape)]
    assert_backends_agree(problem, inputs, steps, 1e-8, spacing=spacing, scheme="upwind")


@pytest.mark.parametrize("shape", [(4, 5), (3, 2, 4)])
def test_gradcheck(shape, backend):
    inputs = UPWIND["gac"].inputs(shape)
    layer = upwind(rd.GAC(), 3, spacing=SPACING[: len(shape)], backend=backend)
    values = [value.requires_grad_() for value in inputs.values()]
    assert torch.autograd.gradcheck(
        lambda *x: layer(**dict(zip(inputs, x, strict=True))), values, fast_mode=True
    )


def test_the_backends_break_the_ties_of_a_mask_alike():
    inputs = {name: torch.randn(1, 1, 9, 33).sign() for name in ("phi", "speed")}
    fused, exact = (
        gradients(upwind(rd.Motion(), 1, backend=backend), inputs) for backend in ("fused", "torch")
    )
    torch.testing.assert_close(fused, exact)


def tree(shape, points, width):
    """A channel from the first point to the second, which forks to all the others."""
    mask = np.zeros(shape, bool)
    for other in (points[0], *points[2:]):
        mask[line_nd(points[1], other, endpoint=True)] = True
    return ndimage.maximum_filter(mask, width)


TREES = {
    "axis": ((9, 300), [(4, 3), (4, 296)]),
    "forks": ((70, 70), [(3, 3), (35, 35), (66, 50), (4, 66), (35, 66)]),
    "axis 3D": ((7, 7, 90), [(3, 3, 3), (3, 3, 86)]),
    "forks 3D": ((30, 30, 30), [(3, 3, 3), (15, 15, 15), (26, 20, 9), (4, 26, 15), (15, 15, 26)]),
}


@pytest.mark.parametrize("name", TREES)
@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize(
    ("as_mask", "curvature", "dt2"), [(False, 0, None), (True, 0, 0.16), (True, 0.1, None)]
)
def test_channels_fill_and_stay_open(name, width, as_mask, curvature, dt2):
    shape, points = TREES[name]
    truth, phi = tree(shape, points, width), rd.disk(shape, points[0], 2.5)[None, None]
    layer = upwind(rd.Motion(np.where(truth, 1, -1), curvature), 8 * max(shape), dt2=dt2)
    filled = layer(phi.sign() if as_mask else phi)
    assert iou(filled[0, 0].numpy() > 0, truth) >= 0.97
    assert iou(layer(filled)[0, 0].numpy() > 0, truth) >= 0.97


@given(st.integers(0, 999), st.sampled_from([(24, 31), (9, 10, 11)]))
def test_the_front_ends_at_the_part_of_the_positive_speed_that_it_starts_in(seed, shape):
    random = np.random.default_rng(seed)
    inside = random.random(shape) < (0.42 if len(shape) == 2 else 0.12)
    parts = ndimage.label(inside, np.ones([3] * len(shape)))[0]
    truth, start = parts == np.bincount(parts[inside]).argmax(), np.full(shape, -1, "f4")
    start[tuple(np.argwhere(truth)[0])] = 1
    speed = random.uniform(0.5, 1, shape) * np.where(inside, 1, -1)
    phi = upwind(rd.Motion(speed), 1000)(torch.from_numpy(start)[None, None])
    assert np.array_equal(phi[0, 0] > 0, truth) and phi.abs().max() <= 1


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize(
    ("radius", "speed", "curvature"),
    [(6, 1, 0), (15, -1, 0), (12, 0, 1), (7, 1, 1), (14, -0.5, 0.5)],
)
def test_a_ball_follows_its_exact_radius_at_least_as_well_as_in_the_stable_scheme(
    ndim, radius, speed, curvature
):
    exact = solve_ivp(lambda _, r: speed - curvature * (ndim - 1) / r, (0, 8), [radius], rtol=1e-8)
    model, phi = rd.Motion(speed, curvature), rd.disk((37,) * ndim, radius=radius)[None, None]
    steps = math.ceil(8 / rd.RDLSE(model, 1).weights(ndim=ndim)["dt1"])
    errors = {}
    for scheme in ("stable", "upwind"):
        found = rd.RDLSE(model, steps, dt1=8 / steps, scheme=scheme)(phi)
        volume = float((found + 0.5).clamp(0, 1).sum()) / (math.pi * (1 if ndim == 2 else 4 / 3))
        errors[scheme] = np.abs(np.array([radius_of(found), volume ** (1 / ndim)]) - exact.y[0, -1])
    assert (errors["upwind"] <= errors["stable"] + 1e-6).all() and errors["upwind"].max() < 0.5


def test_the_diffusion_still_acts_where_the_speed_is_even(backend):
    phi = torch.randn(1, 1, 12, 12)
    found = upwind(rd.Motion(torch.zeros(12, 12)), 1, dt2=0.2, backend=backend)(phi)
    expected = phi[0, 0] + 0.2 * torch.from_numpy(ndimage.laplace(phi[0, 0], mode="nearest"))
    torch.testing.assert_close(found[0, 0], expected)


def test_a_plain_callable_is_a_speed():
    phi, speed = torch.randn(2, 1, 1, 9, 9)
    own = upwind(lambda phi, image: image, 3, dt1=0.2, dt2=0.1)(phi, speed)
    torch.testing.assert_close(own, upwind(rd.Motion(speed), 3, dt1=0.2, dt2=0.1)(phi))


def test_a_model_with_a_dirac_gate_is_as_in_the_stable_scheme():
    phi, image = torch.randn(2, 1, 1, 9, 9)
    assert torch.equal(upwind(rd.ChanVese(), 3)(phi, image), rd.RDLSE(rd.ChanVese(), 3)(phi, image))


def test_a_thin_speed_is_learned_from_the_end_of_a_long_evolution():
    truth = torch.from_numpy(tree((24, 24), [(3, 3), (12, 12), (20, 16), (4, 20)], 1)).float()
    phi, scores = rd.disk((24, 24), (3, 3), 2).sign()[None, None], {}
    for scheme in ("stable", "upwind"):
        speed = torch.full((24, 24), 0.3, requires_grad=True)
        layer, optimizer = (
            rd.RDLSE(rd.Motion(), 200, scheme=scheme),
            torch.optim.Adam([speed], 0.05),
        )
        for _ in range(100):
            found = layer(phi, speed=speed.tanh())[0, 0]
            optimizer.zero_grad()
            ((found - (2 * truth - 1)).square() * (1 + 3 * truth)).sum().backward()
            optimizer.step()
        scores[scheme] = iou(found > 0, truth > 0)
    assert scores["upwind"] > max(0.5, 2 * scores["stable"])


@pytest.mark.parametrize("model", [rd.Motion(curvature=0.5), rd.GAC()])
def test_gradients_stay_small_over_many_steps(model):
    speed = torch.from_numpy(ndimage.gaussian_filter(torch.randn(48, 48), 2))
    weight = {next(iter(model._weights)): (10 * speed).tanh()[None, None]}
    edge = {"edge": torch.ones(1, 1, 48, 48)} if isinstance(model, rd.GAC) else {}
    phi = rd.disk((48, 48), radius=9).tanh()[None, None]
    grads = gradients(upwind(model, 300), {"phi": phi, **weight, **edge})
    assert all(0 < grads[name].abs().max() < 1e3 for name in ("phi", *weight))


def test_gacs_curvature_is_a_weight_of_its_own():
    phi, edge = rd.disk((48, 48), radius=12).clamp(-1, 1)[None, None], torch.ones(1, 1, 48, 48)
    areas = [
        int((rd.RDLSE(rd.GAC(0.0, curvature=weight), 100)(phi, edge=edge) > 0).sum())
        for weight in (0, 1, 2, 3)
    ]
    assert (np.diff(areas) < 0).all() and areas[0] == pytest.approx(int((phi > 0).sum()), abs=8)
