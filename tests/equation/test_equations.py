"""Both backends against plain NumPy, analytic solutions and symmetries."""

import math

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import torch_rdlse as rd
from benchmarks.support.peers import sliced_chan_vese
from benchmarks.support.scenes import disk_and_box, iou
from torch_rdlse._equation import stencils

from .. import reference
from ..problems import PROBLEMS, disk_image, every_problem

shapes = st.lists(st.sampled_from([1, 2, 3, 7, 16, 17, 35]), min_size=2, max_size=3).map(tuple)
spacings = st.tuples(*[st.sampled_from([0.7, 1.0, 2.5])] * 3)


def strided(value):
    return value.transpose(-1, -2).contiguous().transpose(-1, -2) if value.ndim > 1 else value


@every_problem
@pytest.mark.parametrize("scheme", ["stable", "paper"])
@settings(max_examples=20)
@given(shapes, spacings)
@example((1, 2), (1.0, 1.0, 1.0))
@example((2, 1, 5), (1.0, 2.5, 0.7))
@example((70, 49), (1.0, 1.0, 1.0))
def test_backends_match_numpy(problem, scheme, shape, spacing):
    spacing, inputs = spacing[: len(shape)], problem.inputs(shape)
    if scheme == "stable" and "image" in inputs and isinstance(problem.model, rd.EdgeBased):
        inputs["edge"] = inputs["image"]
    sample = {name: value[1] if value.ndim else value for name, value in inputs.items()}
    sample = {
        k: (v if v.ndim == 0 or k in ("image", "velocity") else v[0]).numpy()
        for k, v in sample.items()
    }
    expected = reference.evolve(problem.model, sample, spacing, 2, scheme == "stable")
    for backend in ("torch", "fused"):
        layer = rd.RDLSE(problem.model, 2, spacing=spacing, scheme=scheme, backend=backend)
        found = layer(**{name: strided(value) for name, value in inputs.items()})
        np.testing.assert_allclose(found[1, 0], expected, atol=1e-6 if scheme == "paper" else 1e-10)


@pytest.mark.parametrize("shape", [(730, 731), (70, 90, 91)])
def test_convolution_stencils_match_numpy(shape):
    field, spacing = torch.randn(2, 1, *shape), (1.5, 1.0, 2.0)[: len(shape)]
    assert stencils._convolution_suits(field, 0)
    slopes = torch.cat(stencils.gradient(field, spacing), 1)[1]
    np.testing.assert_allclose(slopes, reference.grad(field[1, 0].numpy(), spacing), atol=1e-5)
    bends = sum(reference.dd(field[1, 0].numpy(), i) / h**2 for i, h in enumerate(spacing))
    np.testing.assert_allclose(stencils.laplacian(field, spacing)[1, 0], bends, atol=1e-5)


def test_the_benchmarks_sliced_peer_solves_the_same_equation():
    phi, image = rd.checkerboard((64, 64))[None, None], disk_image(64)[None, None]
    expected = sliced_chan_vese(phi, image, 5)
    torch.testing.assert_close(rd.RDLSE(rd.ChanVese(), 5)(phi, image), expected, atol=5e-3, rtol=0)


def radius_of(phi, h=1.0):
    """The distance from the centre at which the middle row crosses zero."""
    row = phi.squeeze()[tuple(n // 2 for n in phi.squeeze().shape[:-1])]
    row = row[len(row) // 2 :].double().numpy()
    return h * np.interp(0, -row, np.arange(len(row)))


def test_the_papers_circle(backend):
    layer = rd.RDLSE(rd.Motion(-1), 100, dt1=0.1, dt2=0.1, scheme="paper", backend=backend)
    assert radius_of(layer(rd.disk((101, 101), radius=30)[None, None])) == pytest.approx(
        19.58, abs=0.05
    )


@pytest.mark.parametrize("scheme", ["stable", "paper"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_curvature_flow_converges_to_the_exact_radius(ndim, scheme):
    errors = []
    for h in (2.0, 1.0):
        dt1, dt2, steps = 0.04 * h * h, 0.004 * h * h, round(100 / h / h)
        phi = rd.disk((round(28 / h) + 1,) * ndim, radius=8, spacing=h)[None, None].double()
        layer = rd.RDLSE(rd.Motion(curvature=1), steps, dt1=dt1, dt2=dt2, spacing=h, scheme=scheme)
        exact = math.sqrt(8**2 - 2 * (ndim - 1) * (dt1 + dt2) * steps)
        errors.append(abs(radius_of(layer(phi), h) - exact))
    assert errors[1] < 0.03  # the diffusion alone moves it by 0.05 or more
    assert errors[1] < errors[0] / 2


def test_a_velocity_carries_the_contour_along(backend):
    velocity = torch.tensor([0.5, -1.0]).view(1, 2, 1, 1).expand(1, 2, 48, 48)
    layer = rd.RDLSE(rd.Motion(), 40, dt1=0.2, backend=backend)
    phi = layer(rd.disk((48, 48), (20, 30), 9)[None, None], velocity=velocity)
    centre = (phi[0, 0] > 0).nonzero().float().mean(0)
    assert centre.tolist() == pytest.approx([24, 22], abs=0.2)


@every_problem
@pytest.mark.parametrize("shape", [(9, 12), (5, 6, 7)])
def test_the_definition_commutes_with_flips_and_swaps(problem, shape):
    inputs, spacing = problem.inputs(shape), (1.0, 1.5, 0.8)[: len(shape)]

    def turn(field):
        return field.flip(-1).transpose(-1, -2) if field.ndim > 1 else field

    turned = {name: turn(value) for name, value in inputs.items()}
    if "velocity" in turned:
        *rest, down, across = turned["velocity"].unbind(1)
        turned["velocity"] = torch.stack([*rest, -across, down], 1)
    straight = rd.RDLSE(problem.model, 3, spacing=spacing, backend="torch")(**inputs)
    swapped = (*spacing[:-2], spacing[-1], spacing[-2])
    layer = rd.RDLSE(problem.model, 3, spacing=swapped, backend="torch")
    torch.testing.assert_close(layer(**turned), turn(straight))


@every_problem
def test_samples_do_not_affect_each_other(problem, backend):
    inputs, layer = problem.inputs((9, 20), batch=3), rd.RDLSE(problem.model, 4, backend=backend)
    alone = layer(**{name: value[1:2] if value.ndim else value for name, value in inputs.items()})
    torch.testing.assert_close(layer(**inputs)[1:2], alone, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    "scene",
    [{}, {"noise": 0}, {"noise": 0.1}, {"contrast": 0.1}, {"contrast": 40}, {"size": 64},
     {"size": 256}, {"size": 64, "ndim": 3}],
    ids=str,
)  # fmt: skip
@pytest.mark.slow
def test_default_gac_finds_the_objects_and_stays(scene):
    image, truth, start = disk_and_box(**scene)
    first = rd.segment(image, rd.GAC(), init=start)
    later = rd.segment(image, rd.GAC(), init=start, max_steps=3 * first.steps, tolerance=None)
    assert first.converged
    assert min(iou(first.mask, truth), iou(later.mask, truth)) >= 0.97


def test_default_edge_based_finds_the_objects():
    image, truth, start = disk_and_box()
    assert iou(rd.segment(image, rd.EdgeBased(), init=start).mask, truth) >= 0.97


@pytest.mark.parametrize("model", [rd.GAC, rd.EdgeBased])
def test_the_balloons_sign(model, backend):
    seed = rd.disk((32, 32), radius=4)[None, None].sign()
    grown, shrunk = (
        (
            rd.RDLSE(model(balloon=b), 20, backend=backend)(seed, edge=torch.ones_like(seed)) > 0
        ).sum()
        for b in (1.0, -1.0)
    )
    assert grown > (seed > 0).sum() > shrunk


def test_a_plain_callable_is_a_speed():
    phi = PROBLEMS["motion"].inputs((9, 9))["phi"]
    own = rd.RDLSE(lambda phi, image: image - 0.5, 3, dt1=0.2)(phi, phi.cos())
    built_in = rd.RDLSE(rd.Motion(), 3, dt1=0.2, backend="torch")(phi, speed=phi.cos() - 0.5)
    torch.testing.assert_close(own, built_in)
