"""The adjoint against finite differences and autograd, and the size of gradients."""

import pytest
import skimage.data
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import torch_rdlse as rd
from benchmarks.support.resources import saved_fields

from ..equation.test_equations import shapes, spacings
from ..problems import PROBLEMS, assert_backends_agree, cases, every_problem, gradients

MODELS = [
    rd.Motion(0.5, 0.5),
    rd.EdgeBased(),
    rd.EdgeBased(dirac="lorentz"),
    rd.GAC(),
    rd.ChanVese(),
    rd.ChanVese(window=15),
]
every_model = pytest.mark.parametrize("model", cases(MODELS, PROBLEMS, "gac"))


@every_problem
@pytest.mark.parametrize("shape", [(4, 5), (3, 2, 4)])
def test_gradcheck(problem, shape, backend):
    inputs, layer = problem.inputs(shape), rd.RDLSE(problem.model, 3, backend=backend)
    values = [value.requires_grad_() for value in inputs.values()]
    assert torch.autograd.gradcheck(
        lambda *x: layer(**dict(zip(inputs, x, strict=True))), values, fast_mode=True
    )


@every_problem
@settings(max_examples=15)
@given(shapes, spacings, st.sampled_from([1, 2, 5]), st.integers(0, 99))
@example((130, 20), (1.0, 1.0, 1.0), 2, 0)  # several tiles
@example((66, 35, 120), (1.0, 1.0, 1.0), 1, 0)
@example((5, 6), (1.0, 1.0, 1.0), 65, 0)  # checkpoints
@pytest.mark.slow
def test_the_adjoint_matches_autograd(problem, shape, spacing, steps, seed):
    inputs = problem.inputs(shape, seed=seed)
    assert_backends_agree(problem, inputs, steps, spacing=spacing[: len(shape)])


@every_problem
@pytest.mark.slow
def test_the_adjoint_in_the_papers_scheme(problem):
    assert_backends_agree(problem, problem.inputs((7, 19)), scheme="paper", tolerance=1e-7)


@every_problem
def test_float32(problem):
    for width in (1, 31, 32, 33, 64, 101):  # around the ends of the vectors
        inputs = problem.inputs((9, width), dtype=torch.float32)
        assert_backends_agree(problem, inputs, tolerance=1e-4)


@pytest.mark.parametrize("name", ["gac", "chan_vese"])
@pytest.mark.parametrize("h", [1e-6, 1e4])
@pytest.mark.slow
def test_extreme_spacings_in_float32(name, h):
    inputs = PROBLEMS[name].inputs((9, 37), dtype=torch.float32)
    inputs |= {"dt1": inputs["dt1"] * min(h, 1) ** 2, "dt2": inputs["dt2"] * h**2}
    assert_backends_agree(PROBLEMS[name], inputs, tolerance=1e-3, spacing=h)


@pytest.mark.parametrize("shape", [(9, 1100), (7, 40, 30), (45, 5)])
@pytest.mark.slow
def test_windows_over_several_strips_and_past_the_image(shape):
    problem = PROBLEMS["windowed"]._replace(model=rd.ChanVese(window=41))
    assert_backends_agree(problem, problem.inputs(shape))


@every_problem
def test_no_gradient_is_dead(problem, backend):
    grads = gradients(rd.RDLSE(problem.model, 5, backend=backend), problem.inputs((9, 12)))
    assert all(grad.abs().max() > 1e-6 for grad in grads.values())


@pytest.mark.slow
def test_gradients_of_shared_inputs_alone():
    phi, image, mu = torch.randn(3, 1, 8, 9), torch.rand(1, 2, 8, 9), torch.rand(1, 1, 8, 1)
    found, expected = (
        gradients(
            lambda b=b, **x: rd.RDLSE(rd.ChanVese(), 4, backend=b)(phi, **x),
            {"image": image, "mu": mu},
        )
        for b in ("fused", "torch")
    )
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


@every_model
@pytest.mark.parametrize("start", ["binary", "zero", "flat", "logit"])
@pytest.mark.slow
def test_gradients_stay_small_and_point_downhill(model, start):
    image = torch.tensor(skimage.data.coins()[150:280, 20:200] / 255)[None, None].float()
    target = (image > 0.45).float()
    phi = {
        "binary": rd.box((130, 180), (8, 8), (122, 172)).sign()[None, None],
        "zero": torch.zeros_like(image),
        "flat": -torch.ones_like(image),
        "logit": 20 * (torch.nn.functional.avg_pool2d(image, 9, 1, 4) - 0.4),
    }[start].requires_grad_()

    def loss(output):
        return (torch.sigmoid(output.double()) - target).square().sum()

    for steps in (10, 50, 200, 500):
        layer = rd.RDLSE(model, steps)
        output = layer(phi, image)
        before = loss(output)
        cotangent, grad = torch.autograd.grad(before, [output, phi])
        assert grad.norm() < 100 * cotangent.norm(), steps
        if steps <= 50:  # later, some models have forgotten their start to within rounding
            assert loss(layer(phi - 1e-2 * grad / grad.abs().max(), image)) < before


@every_model
@pytest.mark.parametrize("level", [0.0, 1.0])
def test_flat_input(model, level):
    phi, image = torch.full((1, 1, 16, 16), level), torch.full((1, 1, 16, 16), level / 2)
    inputs = {"phi": phi} if isinstance(model, rd.Motion) else {"phi": phi, "image": image}
    for backend in ("torch", "fused"):
        results = gradients(rd.RDLSE(model, 20, backend=backend), inputs)
        assert all(value.isfinite().all() for value in results.values())


@pytest.mark.slow
def test_what_is_saved_for_backward(backend):
    phi, image = torch.randn(1, 1, 64, 64), torch.rand(1, 1, 64, 64)
    assert saved_fields(rd.RDLSE(rd.ChanVese(), 400, backend=backend), phi, image) <= 60
    assert saved_fields(rd.RDLSE(rd.ChanVese(), 50), phi, image) <= 1.5 * 50


@pytest.mark.slow
def test_second_derivatives():
    phi, image = PROBLEMS["windowed"].inputs((4, 5))["phi"], torch.rand(2, 1, 4, 5)
    phi.requires_grad_()
    layer = rd.RDLSE(rd.ChanVese(), 2, backend="torch")
    assert torch.autograd.gradgradcheck(lambda x: layer(x, image), [phi], fast_mode=True)

    def total(x):
        return rd.RDLSE(rd.ChanVese(), 2, backend="fused")(x, image).sum()

    attempts = (
        lambda: torch.autograd.grad(total(phi), phi, create_graph=True)[0].sum().backward(),
        lambda: torch.func.grad(lambda x: torch.func.grad(total)(x).sum())(phi),
        lambda: torch.func.jvp(total, (phi,), (phi,)),
    )
    for attempt in attempts:
        with pytest.raises(RuntimeError, match='backend="torch"'):
            attempt()
