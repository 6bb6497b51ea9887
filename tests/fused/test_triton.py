"""The GPU kernels against the torch backend: on a GPU if there is one, and else as their PTX.

That is translated to C, and run with every address checked. No size here fills a patch or a block.
"""

import re
from functools import partial

import pytest
import torch

import torch_rdlse as rd
from torch_rdlse._refiner.learned.constants import LEARNED
from torch_rdlse._runtime import fallback, gpu, mode

from ..problems import (
    PROBLEMS,
    UPWIND,
    assert_backends_agree,
    gradients,
    python,
    set_constants,
)

pytest.importorskip("triton")
from benchmarks import ptx
from benchmarks.support.cuda import launching, translation

pytestmark = [pytest.mark.slow, pytest.mark.untraced]
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
SHAPES = {2: [(45, 59), (1, 3), (5, 1)], 3: [(9, 14, 19), (3, 1, 5), (1, 2, 1)]}
EVERY_KERNEL = {name: (problem, "stable") for name, problem in PROBLEMS.items()}
EVERY_KERNEL |= {f"upwind {name}": (problem, "upwind") for name, problem in UPWIND.items()}
EVERY_KERNEL["paper"] = PROBLEMS["chan_vese"], "paper"


@pytest.fixture
def launches(monkeypatch):
    """Each variant of a kernel that has run, with its arguments."""
    found, run = {}, gpu.launch if DEVICE == "cuda" else launching.launch

    def launch(kernel, programs, like, *arguments):
        found[kernel, ptx.variant(kernel, arguments)] = arguments
        run(kernel, programs, like, *arguments)

    if DEVICE == "cuda":
        monkeypatch.setattr(gpu, "launch", launch)
        monkeypatch.setattr(fallback, "_verdicts", {})
        yield found
    else:
        with launching.emulated_kernels(launch):
            yield found


def names_of(launches):
    return {kernel.fn.__name__ for kernel, _ in launches}


def assert_lean(launches):
    """No float64 and no spills. The PTX is assembled for a later GPU too, as a driver would."""
    assert launches
    for (kernel, _), arguments in launches.items():
        compiled = ptx.compile_for(80, kernel, arguments)
        assert not any("f64" in word for word in ptx.instructions(compiled))
        for cubin in (compiled.asm["cubin"], ptx.assembled_for(90, compiled)):
            usage = ptx.resources(cubin)
            assert usage["STACK"] == usage["LOCAL"] == 0, (kernel, usage)


def agree_in_float32(problem, shape, **options):
    inputs = problem.inputs(shape, dtype=torch.float32, device=DEVICE)
    assert_backends_agree(problem, inputs, 2, tolerance=2e-4, **options)


@pytest.mark.parametrize("name", EVERY_KERNEL)
@pytest.mark.parametrize("ndim", SHAPES)
def test_the_evolution_and_its_adjoint(name, ndim, launches):
    (problem, scheme), spacing = EVERY_KERNEL[name], (1.0, 1.3, 0.9)[:ndim]
    for shape in SHAPES[ndim]:
        agree_in_float32(problem, shape, scheme=scheme, spacing=spacing)
    assert {"diffusion", "reaction_adjoint", "gather"} <= names_of(launches)
    assert_lean(launches)
    inputs = problem.inputs(SHAPES[ndim][1], dtype=torch.float32, device=DEVICE)
    gradients(rd.RDLSE(problem.model, 1, scheme=scheme, spacing=spacing), inputs)
    assert list(fallback.verdicts(inputs["phi"].device).values()) == ["", ""]


@pytest.mark.lengthy
@pytest.mark.parametrize("ndim", SHAPES)
def test_every_evolution_in_float64(ndim, launches):
    """Float32's rounding would hide a small error."""
    for problem, scheme in EVERY_KERNEL.values():
        inputs = problem.inputs(SHAPES[ndim][0], device=DEVICE)
        assert_backends_agree(problem, inputs, 2, scheme=scheme, spacing=(1.0, 1.3, 0.9)[:ndim])
    assert "reaction_adjoint" in names_of(launches)


def test_float64_with_checkpoints(launches, monkeypatch):
    monkeypatch.setattr("torch_rdlse._fused.timeline.checkpoint_interval", lambda _: 2)
    problem = PROBLEMS["chan_vese"]
    assert_backends_agree(problem, problem.inputs((23, 29), device=DEVICE), 5)


def scene(shape, channels, classes):
    logits = 2 * torch.randn(2, classes, *(size // 6 + 1 for size in shape))
    return {"logits": logits.to(DEVICE), "image": torch.rand(2, channels, *shape).to(DEVICE)}


def pretrained(backend, **options):
    return rd.Refine.pretrained(backend=backend, **options).to(DEVICE)


def assert_close(found, expected):
    for name, wanted in expected.items():
        torch.testing.assert_close(
            found[name], wanted, rtol=0, atol=2e-3 * float(wanted.abs().max())
        )


INFERENCE = {"_rings", "_inputs", "_layer", "_dilate_bits", "_transfer", "_lowest_linked"}


@pytest.mark.parametrize(
    ("shape", "channels", "classes", "options"),
    [
        ((29, 37), 3, 3, {}),
        ((1, 35), 1, 1, {"new_holes": True}),
        ((7, 9, 13), 2, 2, {"multilabel": True}),
        ((19, 23), 2, 1, {"version": 1}),
    ],
    ids=["2D", "a line", "3D", "version 1"],
)
@torch.no_grad()
def test_the_pretrained_refiners_inference(shape, channels, classes, options, launches):
    inputs = scene(shape, channels, classes)
    inputs |= {"roi": torch.rand(2, 1, *shape).to(DEVICE) < 0.9, "bias": 0.2}
    found, expected = ({"": pretrained(x, **options)(**inputs)} for x in ("fused", "torch"))
    assert_close(found, expected)
    assert "version" in options or names_of(launches) >= INFERENCE
    assert_lean(launches)


@pytest.mark.parametrize("shape", [(19, 23), (5, 7, 9)])
def test_the_pretrained_refiners_gradients(shape, launches):
    inputs = scene(shape, 2, 3)
    assert_close(*(gradients(pretrained(x), inputs) for x in ("fused", "torch")))
    assert names_of(launches) >= {"_rings", "_aggregate", "reaction_adjoint"}
    assert_lean(launches)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("shape", "channels", "classes", "version"),
    [((12, 12), 1, 2, None), ((9, 12), 3, 1, 2), ((3, 4, 5), 1, 1, 1)],
    ids=["Refine", "version 2", "version 1 in 3D"],
)
def test_the_refiners_in_float64(shape, channels, classes, version, launches):
    logits, image = torch.randn(1, classes, *[3] * len(shape)), torch.rand(1, channels, *shape)
    inputs = {"logits": logits.to(DEVICE).double(), "image": image.to(DEVICE).double()}
    roi, found = torch.rand(1, 1, *shape).to(DEVICE) < 0.9, []
    for backend in ("fused", "torch"):
        layer = pretrained(backend, version=version) if version else rd.Refine(backend=backend)
        layer.steps = 2
        found.append(gradients(partial(layer, roi=roi), inputs))
    torch.testing.assert_close(*found)
    assert "reaction_adjoint" in names_of(launches)


@torch.no_grad()
def test_a_list_of_fixed_length(launches, monkeypatch):
    inputs, layer = scene((19, 23), 3, 3), pretrained("auto", capacity=2.5)
    expected = layer(**inputs)
    assert set(fallback.verdicts(expected.device).values()) == {""}
    monkeypatch.setattr(mode, "capturing", lambda _: True)
    launches.clear()
    assert_close({"": layer(**inputs)}, {"": expected})
    assert names_of(launches) >= INFERENCE


@pytest.mark.parametrize("learning", [False, True])
def test_a_band_beyond_its_budget_is_split_without_seams(learning, launches, monkeypatch):
    inputs, layer, counts = scene((330, 7), 3, 3), pretrained("fused"), []

    def run():
        with torch.set_grad_enabled(learning):
            return gradients(layer, inputs) if learning else {"": layer(**inputs)}

    def count_pixels(_, given):
        counts.append(given[0][0].shape[1])

    layer.cascade.gates.register_forward_pre_hook(count_pixels)
    expected, whole = run(), max(counts)
    set_constants(monkeypatch, LEARNED, band_pixels=600)
    counts.clear()
    assert_close(run(), expected)
    assert max(counts) < whole / 6  # so even a level set is cut


@pytest.mark.parametrize("learning", [False, True])
@pytest.mark.parametrize("broken", [0, 1])
def test_nan_stays_in_its_sample(learning, broken, backend, launches):
    inputs, layer = scene((19, 23), 3, 3), pretrained(backend)
    inputs["logits"][1 - broken, 2, 0] = -torch.inf

    def run():
        with torch.set_grad_enabled(learning):
            found = gradients(layer, inputs) if learning else {"": layer(**inputs)}
        return {name: x[1 - broken].nan_to_num(1e3, 0, 0) for name, x in found.items()}

    expected = run()
    inputs["logits"][broken, :, [0, -1], [0, -1]] = torch.nan
    assert_close(run(), expected)


def planted(pattern, replacement, only):
    """A launcher that changes the first such place in the PTX of one kernel."""

    def edit(text):
        text, count = re.subn(pattern, replacement, text, count=1, flags=re.DOTALL)
        assert count
        return text

    def launch(kernel, *rest):
        launching.launch(kernel, *rest, edit=edit if kernel.fn.__name__ == only else str)

    return launching.emulated_kernels(launch)


@pytest.mark.parametrize(
    ("pattern", "replacement", "kernel", "error", "message"),
    [
        (r"(ld\.global\.f32 %r\d+, \[%rd\d+)\]", r"\1+-4]", "diffusion", launching.Fault, "bounds"),
        (r"(ld\.global\.f32 %r\d+, \[%rd\d+)\]", r"\1+2]", "diffusion", launching.Fault, "misalig"),
        (r"@%p\d+ (st\.global)", r"\1", "reaction_adjoint", AssertionError, "differs"),
        (r"sub\.f32", "add.f32", "reaction_adjoint", AssertionError, "differs"),
        (r"bar\.sync\s+0;", "", "measure", AssertionError, "differs"),
        (r"add\.f32", "sin.approx.f32", "measure", NotImplementedError, "sin"),
    ],
    ids=["a pixel off", "misaligned", "no mask", "a sign", "no barrier", "an unknown instruction"],
)
def test_a_planted_fault_is_caught(pattern, replacement, kernel, error, message):
    problem = PROBLEMS["chan_vese"]
    inputs = problem.inputs(SHAPES[2][0], dtype=torch.float32)
    with planted(pattern, replacement, kernel), pytest.raises(error, match=message):
        assert_backends_agree(problem, inputs, 2, tolerance=2e-4, spacing=(1.0, 1.3))


def test_the_translation_skips_nothing():
    with pytest.raises(NotImplementedError, match="line 4: mma"):
        translation.translated(".entry k()\n.reqntid 32\n{\nmma.sync %r1, %r2;\n}")


@pytest.mark.parametrize(
    ("kernel", "kind"),
    [
        ("_inputs", "features"),
        ("_layer", "layers"),
        ("_rings", "rings"),
        ("diffusion", "evolution"),
    ],
)
@torch.no_grad()
def test_a_wrong_kernel_falls_back_alone(kernel, kind):
    inputs, layer = {k: x.cpu() for k, x in scene((19, 23), 3, 3).items()}, rd.Refine.pretrained()
    with planted(r"(st\.global\.b32 \[[^]]*\], )\{[^}]*\}", r"\1{ 0f40000000 }", kernel):
        with pytest.warns(RuntimeWarning, match=f"torch backend on cpu for .*{kind}") as caught:
            found = [layer(**inputs) for _ in range(2)]
        verdicts = fallback.verdicts(torch.device("cpu"))
    assert len(caught) == sum(map(bool, verdicts.values())) == 1 and len(verdicts) >= 9
    assert_close({"": found[1]}, {"": rd.Refine.pretrained(backend="torch")(**inputs)})


def test_a_wrong_adjoint_leaves_inference_its_kernel():
    problem = PROBLEMS["chan_vese"]
    inputs, options = problem.inputs((9, 11), dtype=torch.float32), {"spacing": (1.0, 1.3)}
    layer = partial(rd.RDLSE, problem.model, 2, **options)
    with planted(r"sub\.f32", "add.f32", "reaction_adjoint"):
        with pytest.warns(RuntimeWarning, match="with gradients of phi"):
            found = gradients(layer(), inputs)
        assert torch.equal(layer()(**inputs), layer(backend="fused")(**inputs))
    torch.testing.assert_close(found, gradients(layer(backend="torch"), inputs), rtol=0, atol=0)


def test_a_kernel_that_fails_at_a_later_launch_falls_back_alone():
    works = [True]

    def launch(kernel, *rest):
        if kernel.fn.__name__ == "_layer" and not works[0]:
            raise fallback.KernelError("out of order")
        launching.launch(kernel, *rest)

    inputs, layer = {k: x.cpu() for k, x in scene((19, 23), 3, 3).items()}, rd.Refine.pretrained()
    with launching.emulated_kernels(launch), torch.no_grad():
        expected, works[0] = layer(**inputs), False
        with pytest.warns(RuntimeWarning, match="layers: out of order") as caught:
            assert_close({"": layer(**inputs)}, {"": expected})
    assert len(caught) == 1


def test_a_compiler_sees_the_verdict_as_a_constant(launches):
    torch.compiler.reset()
    problem = PROBLEMS["motion"]
    inputs = problem.inputs((9, 11), dtype=torch.float32, device=DEVICE)
    layer = partial(rd.RDLSE, problem.model, 2, spacing=(1.0, 1.3))
    found = gradients(torch.compile(layer(), fullgraph=True, backend="aot_eager"), inputs)
    assert_close(found, gradients(layer(backend="torch"), inputs))
    assert "gather" in names_of(launches) and len(fallback.verdicts(found["phi"].device)) == 2


def test_tritons_interpreter_runs_them_too():
    code = """
from tests.problems import PROBLEMS, assert_backends_agree
assert_backends_agree(PROBLEMS["motion"], PROBLEMS["motion"].inputs((5, 6), batch=1), 1)
"""
    python("-c", code, TRITON_INTERPRET="1", TORCH_RDLSE_ENGINE="triton")
