"""What only a real CUDA device can show: many blocks at once, graphs, streams and Inductor."""

from functools import partial

import pytest
import torch

import torch_rdlse as rd
from benchmarks.support.scenes import photograph
from torch_rdlse._cli.main import main

from ..fitting import test_commands as commands
from ..fitting.scenes import scene, tiny_backbone
from ..fitting.test_fit import example
from ..problems import CAPTURED, assert_backends_agree, every_problem, gradients

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"),
    pytest.mark.filterwarnings("error:torch_rdlse is using the slower"),
]
LAYERS = {
    "Refine": rd.Refine,
    "pretrained": rd.Refine.pretrained,
    "head": partial(rd.LevelSetHead, 3, 3),
}


def picture():
    return {k: x.cuda() for k, x in zip(("logits", "image"), photograph(3, 128), strict=True)}


def assert_alike(found, expected):
    """But for a few pixels, of which rounding decides whether they belong to the band."""
    for name, wanted in expected.items():
        close = torch.isclose(found[name].to(wanted), wanted, 0, 1e-2 * wanted.abs().max())
        assert close.float().mean() > 0.99, name


@every_problem
@pytest.mark.parametrize("shape", [(1501, 1603), (61, 83, 97)])
def test_thousands_of_blocks_agree_with_the_definition(problem, shape):
    assert_backends_agree(problem, problem.inputs(shape, device="cuda"), tolerance=1e-8)


@every_problem
def test_the_solver_repeats_bit_for_bit(problem):
    inputs = problem.inputs((700, 900), batch=4, dtype=torch.float32, device="cuda")
    layer = rd.RDLSE(problem.model, 5, backend="fused")
    first = gradients(layer, inputs)
    for _ in range(20):
        torch.testing.assert_close(gradients(layer, inputs), first, rtol=0, atol=0)


@every_problem
def test_a_cuda_graph_replays_a_run(problem):
    inputs = problem.inputs((40, 50), dtype=torch.float32, device="cuda")
    layer, graph = rd.RDLSE(problem.model, 5), torch.cuda.CUDAGraph()
    layer(**inputs)
    with torch.cuda.graph(graph):
        result = layer(**inputs)
    inputs["phi"].neg_()
    graph.replay()
    assert torch.equal(result, layer(**inputs))


@pytest.mark.parametrize("name", CAPTURED)
def test_a_cuda_graph_replays_forward_and_backward(name, backend):
    inputs = {key: torch.randn(2, 1, 40, 48, device="cuda") for key in "ab"}
    layer, sample = CAPTURED[name](backend=backend).cuda(), torch.ones_like(inputs["a"])
    expected = gradients(lambda a, b: layer(a, b), inputs)
    samples = tuple(sample.clone().requires_grad_() for _ in inputs)
    graphed = torch.cuda.make_graphed_callables(layer, samples)
    found = gradients(lambda a, b: graphed(a, b), inputs)
    torch.testing.assert_close(found, expected, atol=1e-2, rtol=1e-2)


@every_problem
def test_the_torch_backend_on_a_gpu_under_autocast(problem):
    layer = rd.RDLSE(problem.model, 3, backend="torch")
    with torch.autocast("cuda"):
        found = layer(**problem.inputs((300, 300), dtype=torch.float32, device="cuda"))
    torch.testing.assert_close(
        found.cpu().double(), layer(**problem.inputs((300, 300))), atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_under_autocast(name, dtype):
    layer, inputs = LAYERS[name]().cuda(), picture()
    found = gradients(torch.autocast("cuda", dtype)(lambda **x: layer(**x)), inputs)
    assert_alike(found, gradients(layer, inputs))


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_on_a_second_stream(name):
    layer, inputs, stream = LAYERS[name]().cuda(), picture(), torch.cuda.Stream()
    expected = gradients(layer, inputs)
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        found = gradients(layer, inputs)
    stream.synchronize()
    assert_alike(found, expected)


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_under_inductor(name):
    layer, inputs = LAYERS[name]().cuda(), picture()
    compiled = torch.compile(layer, fullgraph=True)
    with torch.no_grad():
        assert_alike({name: compiled(**inputs)}, {name: layer(**inputs)})
    if name != "pretrained":  # with gradients it is traced whole, into a large graph
        assert_alike(gradients(compiled, inputs), gradients(layer, inputs))


@pytest.mark.parametrize("ndim", [2, 3])
def test_tuning_the_refiner_helps(ndim):
    examples = [example(seed, ndim=ndim) for seed in range(6)]
    shipped = rd.Refine.pretrained().cuda()
    tuned = rd.fit(shipped, examples[:3], updates=40, progress=False)
    assert rd.evaluate(tuned, examples[3:]).gain > rd.evaluate(shipped, examples[3:]).gain + 5


@pytest.mark.parametrize("shape", [(40, 48), (12, 24, 28)])
def test_a_model_from_masks_is_fitted_and_opens_on_the_cpu(shape, tmp_path):
    start = rd.FewShotSegmenter(tiny_backbone(tmp_path / "backbone")).cuda()
    model = rd.fit(start, [scene(k, shape, 3) for k in range(3)], updates=150, progress=False)
    model.save(tmp_path / "model.pt")
    image, labels = scene(9, shape, 3)
    found = model.predict(image.cuda()).cpu()
    on_the_cpu = rd.FewShotSegmenter.load(tmp_path / "model.pt").predict(image)
    assert (found == labels).float().mean() > 0.95 and (found == on_the_cpu).float().mean() > 0.99


@pytest.mark.usefixtures("in_tmp_path")
def test_the_command(capsys):
    commands.write()
    options = *commands.FOLDERS, "--device", "cuda", "-q"
    assert main(["fit", *options, "--updates", "25", "-o", "mine.pt"]) == 0
    assert main(["evaluate", *options, "--weights", "mine.pt", "-o", "report"]) == 0
    assert capsys.readouterr().out.splitlines()[-1].startswith("It helps")
    assert main(["segment", "my images", "--device", "cuda", "-o", "found"]) == 0
