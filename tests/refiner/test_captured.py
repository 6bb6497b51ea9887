"""The pretrained refiner where the length of its band is not known in advance."""

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils.flop_counter import FlopCounterMode

import torch_rdlse as rd
from torch_rdlse._runtime import literals, mode

from ..problems import gradients

SMOOTH = rd.disk((40, 48), (19.1, 23.3), 9.3)[None, None].double()  # symmetry would meet kinks
NOISY, IMAGE = torch.randn(2, *SMOOTH.shape, generator=torch.Generator().manual_seed(0)).double()


def work(run, *inputs):
    with FlopCounterMode(display=False) as counter, torch.no_grad():
        run(*inputs)
    return counter.get_total_flops()


@pytest.fixture
def capturing(monkeypatch):
    """What the code sees while a CUDA graph is recorded."""
    return lambda: monkeypatch.setattr(mode, "capturing", lambda _: True)


def test_a_capacity_gives_the_same_values_and_gradients_or_nan(capturing, backend):
    layer = rd.Refine.pretrained(capacity=0.25, backend=backend).double()
    inputs = {"logits": SMOOTH, "image": IMAGE}

    def run():
        weights = torch.autograd.grad(layer(**inputs).sin().sum(), list(layer.parameters()))
        return gradients(layer, inputs), weights

    expected, unlimited = run(), rd.Refine.pretrained(backend=backend).double()
    spilling = unlimited(NOISY, IMAGE)
    assert torch.equal(layer(NOISY, IMAGE), spilling)
    capturing()
    torch.testing.assert_close(run(), expected)
    assert layer(NOISY, IMAGE).isnan().all()
    torch.testing.assert_close(unlimited(NOISY, IMAGE), spilling)
    assert work(layer, SMOOTH, IMAGE) < 0.5 * work(unlimited, SMOOTH, IMAGE)


def test_with_a_capacity_nothing_is_read_back():
    layer = rd.Refine.pretrained(capacity=0.2)
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        assert layer(torch.empty(2, 3, 4, 4), torch.empty(2, 3, 16, 16)).shape == (2, 3, 16, 16)
    with pytest.raises(ValueError, match="capacity must be positive"):
        rd.Refine.pretrained(capacity=0)


def test_a_graph_keeps_its_tables_and_copies_none(capturing, monkeypatch):
    monkeypatch.setattr(literals, "_copies", {})
    before = literals.literal([1, 2], IMAGE)
    capturing()
    monkeypatch.delattr(torch, "tensor")
    assert literals.literal([1, 2], IMAGE) is before is literals._in_graphs[id(before)]
    assert literals.literal([[3], [4]], IMAGE).tolist() == [[3], [4]]


def test_each_stream_reads_a_table_that_it_has_copied_itself(monkeypatch):
    """A copy is not waited for, so it is ready only for later work on its own stream."""
    stream, copies = [0], []

    def copy(host, *_, **__):
        copies.append((stream[0], host.clone()))
        return copies[-1][1]

    monkeypatch.setattr(literals, "_copies", {})
    monkeypatch.setattr(literals, "stream_of", lambda _: stream[0])
    monkeypatch.setattr(torch.Tensor, "to", copy)
    for stream[0] in (0, 7, 0, 7):
        assert literals.literal([1, 2], IMAGE) is dict(copies)[stream[0]]
    assert len(copies) == 2


@pytest.mark.slow
@pytest.mark.untraced
def test_an_export_follows_the_band_of_each_input():
    layer = rd.Refine.pretrained().double()
    smooth, noisy, image = (x[..., 6:34, 10:38] for x in (SMOOTH, NOISY, IMAGE))
    exported = torch.export.export(layer, (smooth, image))
    assert "ops.torch_rdlse" not in exported.graph_module.print_readable(False)
    program, inputs = exported.module(), {"logits": noisy, "image": image}
    found = gradients(lambda logits, image: program(logits, image), inputs)
    torch.testing.assert_close(found, gradients(layer, inputs), atol=1e-4, rtol=1e-3)
    for logits in (smooth, noisy, -smooth.abs()):
        torch.testing.assert_close(program(logits, image), layer(logits, image))
    assert work(program, smooth, image) < 0.7 * work(program, noisy, image)


@pytest.mark.slow
@pytest.mark.lengthy
@pytest.mark.untraced
def test_compiled_inference_is_one_operator():
    torch.compiler.reset()
    layer, counter = rd.Refine.pretrained(multilabel=True), CompileCounterWithBackend("inductor")
    compiled = torch.compile(layer, fullgraph=True, backend=counter)
    logits, image = torch.cat([SMOOTH, NOISY], 1).float(), IMAGE.float()
    with torch.no_grad():
        found, expected = compiled(logits, image, bias=0.3), layer(logits, image, bias=0.3)
    assert (expected - logits).abs().max() > 0.1 and counter.op_count < 300
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)
