"""The layers as citizens of PyTorch: compilers, exporters, transforms and precisions."""

import onnxruntime
import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend

import torch_rdlse as rd
from torch_rdlse._evolution.onnx import ForOnnx
from torch_rdlse._fused import ops

from ..problems import cases, gradients

MODULES = {
    "chan_vese": lambda **options: rd.RDLSE(rd.ChanVese(), 3, learn="mu", **options),
    "windowed": lambda **options: rd.RDLSE(rd.ChanVese(window=5), 3, **options),
    "gac": lambda **options: rd.RDLSE(rd.GAC(), 3, **options),
    "refine": lambda **options: rd.Refine(steps=3, learn="mu", **options),
    "pretrained": rd.Refine.pretrained,
}
every_module = pytest.mark.parametrize("build", cases(MODULES.values(), MODULES, "refine"))

traced_modules = pytest.mark.parametrize(
    "build",
    [
        pytest.param(build, id=name, marks=[pytest.mark.lengthy] * (name == "pretrained"))
        for name, build in MODULES.items()
    ],
)


@pytest.fixture
def inputs():
    return torch.randn(1, 1, 16, 16), torch.rand(1, 1, 16, 16)


def exact_enough(build, inputs):
    """Traced, the pretrained layer sums its gradients in another order."""
    return [x.double() for x in inputs] if build == rd.Refine.pretrained else inputs


def both_gradients(module, inputs):
    return gradients(lambda a, b: module(a, b), dict(zip("ab", inputs, strict=True)))


@pytest.mark.parametrize("window", [[], [1, 2]])
@pytest.mark.slow
def test_opcheck(window):
    phi, image = torch.randn(2, 1, 5, 6), torch.rand(2, 1, 5, 6)
    terms = [*(torch.full((2, 1, 1, 1), 0.1) for _ in range(3)), image]
    terms += [torch.ones(2, 1, 1, 1), torch.ones(2, 1, 1, 1)]
    options = "lorentz stable dt1 dt2 curvature image lambda1 lambda2", [1.0, 1, 0, 1, 1], window, 3
    _, states, sums = ops.evolve_op(phi, terms, *options, True)
    torch.library.opcheck(ops.evolve_backward_op, (phi, phi, states, sums, terms, *options, [3]))
    image.requires_grad_()
    torch.library.opcheck(ops.evolve_op, (phi.requires_grad_(), terms, *options, True))


@traced_modules
@pytest.mark.slow
@pytest.mark.untraced
def test_compiles_whole(build, inputs, backend):
    if build == rd.Refine.pretrained and backend == "torch":
        pytest.skip("takes a minute, and test_export traces the same code")
    torch.compiler.reset()
    inputs = exact_enough(build, inputs)
    module = build(backend="auto" if backend == "fused" else "torch")
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    expected = both_gradients(module, inputs)
    torch.testing.assert_close(both_gradients(compiled, inputs), expected, atol=1e-4, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.untraced
def test_inductor_sees_no_loop(inputs):
    torch.compiler.reset()
    counter, module = CompileCounterWithBackend("inductor"), rd.RDLSE(rd.ChanVese(), 200)
    compiled = torch.compile(module, fullgraph=True, backend=counter)
    torch.testing.assert_close(both_gradients(compiled, inputs), both_gradients(module, inputs))
    assert counter.op_count < 50


@every_module
@pytest.mark.parametrize("choice", ["auto", "fused"])
@pytest.mark.slow
@pytest.mark.untraced
def test_export(build, inputs, choice):
    if build == rd.Refine.pretrained and choice == "auto":
        pytest.skip("test_an_export_follows_the_band_of_each_input exports the same")
    module, inputs = build(backend=choice), tuple(exact_enough(build, inputs))
    program = torch.export.export(module, inputs)
    assert ("ops.torch_rdlse" in program.graph_module.print_readable(False)) == (choice == "fused")
    found, expected = both_gradients(program.module(), inputs), both_gradients(module, inputs)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-3)


@traced_modules
@pytest.mark.slow
@pytest.mark.untraced
def test_onnx(build, inputs, tmp_path):
    module = build().eval()
    torch.onnx.export(module, inputs, tmp_path / "layer.onnx", verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "layer.onnx")
    feed = {port.name: x.numpy() for port, x in zip(session.get_inputs(), inputs, strict=True)}
    found = torch.from_numpy(session.run(None, feed)[0])
    torch.testing.assert_close(found, module(*inputs), atol=1e-4, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.untraced
def test_the_upwind_scheme_in_onnx_where_phi_is_flat(tmp_path):
    inputs = rd.disk((16, 16), radius=4).sign()[None, None], torch.rand(1, 1, 16, 16)
    test_onnx(lambda: rd.RDLSE(rd.Threshold(0.1, 0.9), 1, learn="lower"), inputs, tmp_path)


@pytest.mark.slow
@pytest.mark.untraced
def test_onnx_runtime_keeps_the_digits_of_a_long_sum(tmp_path):
    class Total(torch.nn.Module):
        def forward(self, image):
            with ForOnnx():
                return image.sum((2, 3), keepdim=True)

    image = (200 + 50 * torch.rand(1, 3, 1024, 1024)).round()
    torch.onnx.export(Total().eval(), (image,), tmp_path / "sum.onnx", verbose=False)
    (found,) = onnxruntime.InferenceSession(tmp_path / "sum.onnx").run(
        None, {"image": image.numpy()}
    )
    assert found.ravel() == pytest.approx(image.double().sum((0, 2, 3)).tolist(), rel=5e-6)


@every_module
def test_func_grad_and_vmap(build, inputs, backend):
    module, starts = build(backend=backend), torch.randn(3, 2, 1, 16, 16)
    image = inputs[1].repeat(2, 1, 1, 1)
    if build == rd.Refine.pretrained:  # a transform visits every pixel, and sums in another order
        starts = starts.double()

    def loss(phi):
        return module(phi, image).square().sum()

    expected = torch.stack([torch.autograd.functional.jacobian(loss, phi) for phi in starts])
    torch.testing.assert_close(torch.func.grad(loss)(starts[0]), expected[0])
    found = torch.vmap(torch.func.grad(loss))(starts)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)
    starts.requires_grad_()
    torch.vmap(loss)(starts).sum().backward()
    torch.testing.assert_close(starts.grad, expected, atol=1e-4, rtol=1e-4)


@every_module
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_float32(build, inputs, dtype, backend):
    module = build(backend=backend)
    for pair in (inputs, [torch.ones_like(x) for x in inputs]):
        halves = [x.to(dtype) for x in pair]
        expected = module(*(x.float() for x in halves))
        assert torch.equal(module(*halves), expected.to(dtype))
        assert all(x.isfinite().all() for x in both_gradients(module, halves).values())
        with torch.autocast("cpu", dtype):
            assert torch.equal(module(*(x.float() for x in halves)), expected)


@every_module
def test_channels_last_and_inference_mode(build, backend):
    module, phi, image = build(backend=backend), torch.randn(2, 1, 9, 10), torch.rand(2, 3, 9, 10)
    expected = module(phi, image)
    with torch.inference_mode():
        found = module(*(x.to(memory_format=torch.channels_last) for x in (phi, image)))
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("order", ["eager", "jvp inside", "jvp outside"])
@pytest.mark.slow
@pytest.mark.untraced
def test_tangents_are_right_or_refused(order, inputs):
    def tangent(backend, order):
        torch.compiler.reset()
        layer = rd.RDLSE(rd.ChanVese(), 2, backend=backend)
        inner = torch.compile(layer, backend="aot_eager") if order == "jvp outside" else layer

        def run(phi, image):
            return torch.func.jvp(lambda phi: inner(phi, image), (phi,), (image,))[1]

        return (torch.compile(run, backend="aot_eager") if order == "jvp inside" else run)(*inputs)

    torch.testing.assert_close(tangent("auto", order), tangent("torch", "eager"))
    with pytest.raises(RuntimeError, match="forward-mode"):
        tangent("fused", order)
