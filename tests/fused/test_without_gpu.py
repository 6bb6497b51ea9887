"""What can be checked of the GPU path with no GPU: compilation, fake tensors and the fallback."""

import re
import subprocess
import warnings

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_rdlse as rd
from torch_rdlse._fused import availability, selftest
from torch_rdlse._fused.timeline import Timeline

from ..problems import PROBLEMS, every_problem

triton = pytest.importorskip("triton")


def fake_cuda(inputs):
    return {name: torch.empty(x.shape, dtype=x.dtype, device="cuda") for name, x in inputs.items()}


@pytest.fixture
def launches(monkeypatch):
    """Records launches in place of running them."""
    recorded = []

    def run(kernel, programs, like, *arguments):
        assert all(x.is_cuda for x in arguments if isinstance(x, torch.Tensor))
        recorded.append((kernel, arguments))

    monkeypatch.setattr("torch_rdlse._fused.gpu.engine.run", run)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    return recorded


def drive(problem, inputs, steps, *, backward):
    """Fake tensors raise on any read by the host, and on any mixing of devices."""
    inputs = dict(inputs)
    layer = rd.RDLSE(problem.model, steps, backend="fused")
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


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "windowed"])
def test_at_most_three_launches_a_step(name, launches):
    inputs, counts = PROBLEMS[name].inputs((6, 7), dtype=torch.float32), []
    with FakeTensorMode():
        for steps in (1, 11):
            launches.clear()
            drive(PROBLEMS[name], fake_cuda(inputs), steps, backward=False)
            counts.append(len(launches))
    assert 10 <= counts[1] - counts[0] <= 30


def kind_of(value):
    if isinstance(value, torch.Tensor):
        return "*fp64" if value.dtype == torch.float64 else "*fp32"
    return "fp64" if isinstance(value, float) else "i32" if value < 2**31 else "i64"


def compile_for(architecture, kernel, arguments):
    from triton.backends.compiler import GPUTarget

    from torch_rdlse._fused.gpu.site import WARPS

    given = dict(zip(kernel.arg_names, arguments, strict=True))
    signature = {k: "constexpr" if k == "BLOCK" else kind_of(v) for k, v in given.items()}
    source = triton.compiler.ASTSource(
        kernel, signature, {k: given[k] for k in given if k == "BLOCK"}
    )
    return triton.compile(source, GPUTarget("cuda", architecture, 32), {"num_warps": WARPS})


def assert_no_spills(launches, folder):
    for kernel, arguments in dict(launches).items():
        for architecture in (80, 90):
            (folder / "kernel").write_bytes(
                compile_for(architecture, kernel, arguments).asm["cubin"]
            )
            tool = triton.knobs.nvidia.cuobjdump.path
            usage = subprocess.check_output(
                [tool, "-res-usage", folder / "kernel"], encoding="utf-8"
            )
            assert re.findall(r"(?:STACK|LOCAL):(\d+)", usage) == ["0", "0"], (kernel, usage)


@every_problem
@pytest.mark.parametrize("shape", [(6, 7), (6, 7, 8)])
def test_every_kernel_compiles_without_spills(problem, shape, launches, tmp_path):
    inputs = problem.inputs(shape, dtype=torch.float32)
    with FakeTensorMode():
        drive(problem, fake_cuda(inputs), 2, backward=True)
    assert_no_spills(launches, tmp_path)


def test_offsets_past_two_to_the_31(launches):
    with FakeTensorMode():
        huge = torch.empty(2, 1, 1400, 1400, 1400, device="cuda")
        drive(PROBLEMS["chan_vese"], {"phi": huge, "image": huge}, 1, backward=False)
    stages = {kernel: x for kernel, x in launches if "size" in kernel.arg_names}
    assert len(stages) == 3
    for kernel, arguments in stages.items():
        code = compile_for(80, kernel, arguments).asm["ttir"]
        offsets = re.findall(r"tt\.addptr .*(i32|i64)\b", code)
        assert offsets and set(offsets) == {"i64"}


@pytest.mark.parametrize("fault", ["crash", "wrong"])
def test_auto_falls_back_with_one_warning(fault, monkeypatch):
    def forward(self, steps, keep):
        if fault == "crash":
            raise RuntimeError("no compiler")
        return self.phi, None, None

    monkeypatch.setattr(availability, "_verdicts", {})
    monkeypatch.setattr(selftest.Timeline, "forward", forward)
    phi = torch.randn(1, 1, 8, 8)
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = [
            rd.RDLSE(rd.ChanVese(), 2, backend=b)(phi, phi) for b in ("auto", "auto", "torch")
        ]
    assert ["torch backend" in str(warning.message) for warning in caught] == [True]
    assert torch.equal(results[0], results[2])


def test_a_missing_c_compiler_is_named_on_cuda(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(selftest, "_agree", lambda device: 1 / 0)
    assert "C compiler" in selftest.disagreement(torch.device("cuda"))
    assert "ZeroDivisionError" in selftest.disagreement(torch.device("cpu"))
