"""One compiled or exported refiner serves images of any size."""

from functools import partial

import onnxruntime
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch._dynamo.testing import CompileCounterWithBackend
from torch.export import Dim

import torch_rdlse as rd
from torch_rdlse._imaging import outliers
from torch_rdlse._imaging.sampling import coprime_stride, coprime_stride_of

from ..problems import gradients

LAYERS = {
    "Refine": partial(rd.Refine, steps=2),
    "pretrained": rd.Refine.pretrained,
    "head": partial(rd.LevelSetHead, 3, 3),
}
# Odd and even on each level, a multiple of every block, and too small for the coarser levels
SHAPES = [(70, 93, 21), (131, 64, 9), (33, 200, 16), (160, 160, 4), (17, 16, 40), (4, 9, 5)]


def scene(shape):
    """With a hot pixel, which is found in another way when the size is a symbol."""
    image = torch.rand(1, 3, *shape)
    image.view(-1)[7] = 99
    return 3 * torch.randn(1, 3, *(size // 8 + 2 for size in shape)), image


@torch.no_grad()
def assert_serves(program, layer, shapes):
    for shape in shapes:
        inputs = scene(shape)
        close = torch.isclose(program(*inputs), layer(*inputs), rtol=0, atol=5e-3)
        assert close.float().mean() > 0.995, shape  # rounding decides where a band ends


@given(st.integers(1, 2**33))
def test_the_stride_of_the_outliers_sample(count):
    count = count >> count % 30 or 1
    assert coprime_stride_of(count, 2**14, "cpu") == coprime_stride(count, 2**14)


@given(st.integers(1, 90), st.integers(1, 90))
def test_the_central_range(height, width):
    image = torch.rand(2, 2, height, width)
    assert torch.equal(outliers._central_ends(image), outliers._central_sample(image)[..., [0, -1]])


@pytest.mark.parametrize("name", ["Refine", "pretrained"])
@pytest.mark.slow
@pytest.mark.untraced
def test_compiled(name):
    torch.compiler.reset()
    layer, counter = LAYERS[name](), CompileCounterWithBackend("aot_eager")
    compiled = torch.compile(layer, fullgraph=True, backend=counter)
    assert_serves(compiled, layer, [shape[:2] for shape in SHAPES[:-1]])
    assert counter.frame_count == 2  # the first takes the size for fixed


@pytest.mark.parametrize("name", ["head", "pretrained"])
@pytest.mark.slow
@pytest.mark.lengthy
@pytest.mark.untraced
def test_compiled_with_gradients(name):
    torch.compiler.reset()
    layer, counter = LAYERS[name]().double(), CompileCounterWithBackend("eager")
    layer.steps = 1
    compiled = torch.compile(layer, fullgraph=True, backend=counter, dynamic=True)
    for shape in [(170, 193), (231, 184)]:
        inputs = dict(zip(("logits", "image"), (x.double() for x in scene(shape)), strict=True))
        frames, expected = counter.frame_count, gradients(layer, inputs)
        torch.testing.assert_close(gradients(compiled, inputs), expected, atol=1e-4, rtol=1e-3)
    assert counter.frame_count == frames


@pytest.mark.parametrize(
    ("name", "ndim"),
    [("Refine", 3), ("head", 2), pytest.param("pretrained", 3, marks=pytest.mark.lengthy)],
)
@pytest.mark.slow
@pytest.mark.untraced
def test_exported(name, ndim):
    layer = LAYERS[name]().eval()
    layer.steps = 1
    sizes = [{2 + k: Dim(f"{kind}{k}") for k in range(ndim)} for kind in ("coarse", "fine")]
    program = torch.export.export(layer, scene(SHAPES[0][:ndim]), dynamic_shapes=sizes)
    shapes = [shape[:ndim] for shape in SHAPES[1:] if ndim == 2 or shape[0] < 160]
    assert_serves(program.module(), layer, shapes)


@pytest.mark.parametrize("name", ["Refine", "pretrained"])
@pytest.mark.slow
@pytest.mark.lengthy
@pytest.mark.untraced
def test_onnx(name, tmp_path):
    layer, sizes = LAYERS[name]().eval(), [{2: "rows", 3: "columns"}, {2: "height", 3: "width"}]
    options = {"dynamic_shapes": sizes, "verbose": False, "optimize": False}  # which takes a minute
    torch.onnx.export(layer, scene(SHAPES[0][:2]), tmp_path / "layer.onnx", **options)
    session = onnxruntime.InferenceSession(tmp_path / "layer.onnx")

    def run(logits, image):
        feed = {"logits": logits.numpy(), "image": image.numpy()}
        return torch.from_numpy(session.run(None, feed)[0])

    assert_serves(run, layer, [shape[:2] for shape in SHAPES[1:]])
