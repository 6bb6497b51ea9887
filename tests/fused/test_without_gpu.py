"""What can be checked of the GPU path with no GPU: compilation, fake tensors and the fallback."""

import re
import warnings

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_rdlse as rd
from torch_rdlse._fused import selftest
from torch_rdlse._fused.timeline import Timeline
from torch_rdlse._runtime import fallback

from ..problems import CAPTURED, PROBLEMS, every_problem

ptx = pytest.importorskip("benchmarks.ptx")  # it needs Triton


def fake_cuda(inputs):
    return {name: torch.empty(x.shape, dtype=x.dtype, device="cuda") for name, x in inputs.items()}


@pytest.fixture
def launches(monkeypatch):
    """Records launches in place of running them."""
    recorded = []

    def run(kernel, programs, like, *arguments):
        assert all(x.is_cuda for x in arguments if isinstance(x, torch.Tensor))
        recorded.append((kernel, arguments))

    monkeypatch.setattr("torch_rdlse._runtime.gpu.launch", run)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    return recorded


def drive(problem, inputs, steps, *, backward, scheme=None):
    """Fake tensors raise on any read by the host, and on any mixing of devices."""
    inputs = dict(inputs)
    layer = rd.RDLSE(problem.model, steps, scheme=scheme, backend="fused")
    phi, prepared = layer._pose(inputs.pop("phi"), inputs.pop("image", None), **inputs)
    terms = {name: term for name, term in prepared.terms._asdict().items() if term is not None}
    terms = {name: term.expand(len(phi), *term.shape[1:]) for name, term in terms.items()}
    timeline = Timeline(phi, terms, prepared.scheme)
    result, *saved = timeline.forward(steps, backward)
    if backward:
        assert all(grad.is_cuda for grad in timeline.backward(result, steps, *saved, list(terms)))


@every_problem
def test_fake_cuda_tensors_through_both_backends(problem, backend):
    inputs = problem.inputs((6, 7, 8), dtype=torch.float32)
    with FakeTensorMode():
        assert rd.RDLSE(problem.model, 2, backend=backend)(**fake_cuda(inputs)).is_cuda


def test_fake_cuda_tensors_through_refine(backend):
    with FakeTensorMode():
        logits, image = (
            torch.empty(2, 3, 4, 4, device="cuda"),
            torch.empty(2, 3, 32, 32, device="cuda"),
        )
        assert rd.Refine(backend=backend)(logits, image, edge=logits, mu=0.3).is_cuda


@pytest.mark.parametrize("device", ["cuda", "cpu"])
@pytest.mark.parametrize("name", CAPTURED)
@pytest.mark.slow
@pytest.mark.untraced
def test_a_pass_reads_nothing_back_and_has_fixed_shapes(name, device, backend):
    """A fake tensor raises on either. Autograd needs a real driver for CUDA, even if it is fake."""
    layer = CAPTURED[name](backend=backend)
    with FakeTensorMode():
        weights = {k: torch.empty(x.shape, device=device) for k, x in layer.named_parameters()}
        inputs = tuple(torch.empty(2, 1, 16, 16, device=device) for _ in range(2))
        leaves = [x.requires_grad_(device == "cpu") for x in (*inputs, *weights.values())]
        result = torch.func.functional_call(layer, weights, inputs)
        assert result.device.type == device
        if device == "cpu":
            grads = torch.autograd.grad(result.sum(), leaves)
            assert [x.shape for x in grads] == [x.shape for x in leaves]


@pytest.mark.parametrize(("shape", "expected"), [((6, 7), 1), ((6, 7, 8), 2)])
@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "windowed"])
@pytest.mark.slow
def test_launches_a_step(name, shape, expected, launches):
    inputs, counts = PROBLEMS[name].inputs(shape, dtype=torch.float32), []
    with FakeTensorMode():
        for steps in (1, 11):
            launches.clear()
            drive(PROBLEMS[name], fake_cuda(inputs), steps, backward=False)
            counts.append(len(launches))
    assert counts[1] - counts[0] == 10 * expected


@pytest.mark.parametrize("model", [rd.GAC(), rd.ChanVese(), rd.ChanVese(window=5)])
@pytest.mark.slow
def test_sizes_make_no_new_variants(model):
    def variants(sizes):
        found = [x for n in sizes for x in ptx.launches(model, (n, 7 * n + 2), 3)]
        return {(kernel, ptx.variant(kernel, arguments)) for kernel, _, arguments in found}

    assert variants(range(2, 32)) == variants([5])


@pytest.mark.slow
def test_offsets_past_two_to_the_31(launches):
    with FakeTensorMode():
        huge = torch.empty(2, 1, 1400, 1400, 1400, device="cuda")
        drive(PROBLEMS["chan_vese"], {"phi": huge, "image": huge}, 1, backward=False)
    stages = dict(launches)
    assert len(stages) == 3
    for kernel, arguments in stages.items():
        code = ptx.compile_for(90, kernel, arguments).asm["ttir"]
        offsets = re.findall(r"tt\.addptr .*(i32|i64)\b", code)
        assert offsets and set(offsets) == {"i64"}


@pytest.mark.parametrize("fault", ["crash", "wrong"])
def test_auto_falls_back_with_one_warning(fault, monkeypatch):
    def forward(self, steps, keep):
        if fault == "crash":
            raise RuntimeError("no compiler")
        return self.phi, None, None

    monkeypatch.setattr(fallback, "_verdicts", {})
    monkeypatch.setattr(selftest.Timeline, "forward", forward)
    phi = torch.randn(1, 1, 8, 8)
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = [
            rd.RDLSE(rd.ChanVese(), 2, backend=b)(phi, phi) for b in ("auto", "auto", "torch")
        ]
    assert ["torch backend" in str(warning.message) for warning in caught] == [True]
    assert torch.equal(results[0], results[2])


@pytest.mark.parametrize(("lacking", "advice"), [("triton", "pip install triton"), ("cc", "gcc")])
def test_cuda_with_no_triton_or_compiler_gets_one_warning(lacking, advice, monkeypatch):
    monkeypatch.setattr(fallback, "_verdicts", {})
    if lacking == "triton":
        monkeypatch.setattr(fallback.importlib.util, "find_spec", lambda _: None)
    else:
        monkeypatch.setenv("PATH", "")
        monkeypatch.delenv("CC", raising=False)
    with FakeTensorMode(), warnings.catch_warnings(record=True, action="always") as caught:
        field = torch.empty(1, 1, 8, 8, device="cuda")
        for layer in (rd.RDLSE(rd.GAC(), 1), rd.RDLSE(rd.ChanVese(), 1), rd.Refine(steps=1)):
            assert layer(field, field).is_cuda
        with pytest.raises(RuntimeError, match=advice):
            rd.Refine(backend="fused")(field, field)
    assert [advice in str(x.message) for x in caught if x.category is RuntimeWarning] == [True]


@pytest.mark.parametrize("shape", [(6, 7), (6, 7, 8)])
@pytest.mark.slow
@pytest.mark.untraced
def test_rocm_gets_no_inline_ptx(shape, monkeypatch):
    from torch_rdlse._fused.gpu import engine

    assert any("inline_asm" in x.src for x, *_ in ptx.launches(rd.ChanVese(), shape, 1))
    monkeypatch.setattr(engine, "record", engine.record.__wrapped__)
    monkeypatch.setattr(torch.version, "hip", "7.0")
    for kernel, _, arguments in ptx.launches(rd.ChanVese(), shape, 1):
        assert "inline_asm" not in kernel.src
        assert "global_load" in ptx.compile_for("gfx942", kernel, arguments).asm["amdgcn"]


@pytest.mark.slow
def test_a_damaged_triton_cache_is_passed_over(tmp_path, monkeypatch):
    from benchmarks.support.cuda import compiler
    from torch_rdlse._fused.gpu.kernels import sum_along
    from torch_rdlse._runtime import gpu

    compiled, field = [], torch.empty(9)
    arguments = field, field, 9, 9, 1, 2, 128

    class Compiling:
        """A launch compiles first, and only that needs no GPU."""

        fn = sum_along.fn

        def __getitem__(self, grid):
            return lambda *x, **_: compiled.append(ptx.compile_for(80, sum_along, x))

    monkeypatch.setattr(compiler, "_compiled", compiler._compiled.__wrapped__)
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    gpu.launch(Compiling(), 1, field, *arguments)
    next(tmp_path.rglob("sum_along.json")).write_text("{")
    with pytest.raises(ValueError):
        ptx.compile_for(80, sum_along, arguments)
    gpu.launch(Compiling(), 1, field, *arguments)
    assert compiled[0].asm["cubin"] == compiled[1].asm["cubin"]
    with pytest.raises(fallback.KernelError, match="sum_along"):
        gpu.launch(Compiling(), 1, field, *arguments[:-1], 100)  # a block must be a power of 2
