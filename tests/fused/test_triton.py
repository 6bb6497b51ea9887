"""The GPU kernels against the torch backend: on a GPU if there is one, else interpreted."""

import os
from functools import partial

import pytest
import torch

import torch_rdlse as rd

from ..problems import (
    PROBLEMS,
    assert_backends_agree,
    every_problem,
    every_upwind_problem,
    gradients,
    python,
)

pytest.importorskip("triton")
INTERPRETED = os.environ.get("TORCH_RDLSE_ENGINE") == "triton"
DEVICE = "cpu" if INTERPRETED else "cuda"


@pytest.mark.skipif(INTERPRETED, reason="this is the interpreted run")
@pytest.mark.slow
@pytest.mark.untraced
def test_under_the_interpreter():
    """Triton reads its switch on import, so the class below runs in another process."""
    target = f"{__file__}::TestKernels"
    log = python("-m", "pytest", "-q", target, TRITON_INTERPRET="1", TORCH_RDLSE_ENGINE="triton")
    assert " passed" in log and "skipped" not in log


@pytest.mark.skipif(not (INTERPRETED or torch.cuda.is_available()), reason="needs a GPU")
class TestKernels:
    @every_problem
    @pytest.mark.parametrize("shape", [(15, 19), (3, 1, 5)])
    def test_problems(self, problem, shape):
        inputs, spacing = problem.inputs(shape, device=DEVICE), (1.0, 1.3, 0.9)[: len(shape)]
        assert_backends_agree(problem, inputs, 2, spacing=spacing)

    @every_upwind_problem
    @pytest.mark.parametrize("shape", [(7, 9), (3, 2, 4)])
    def test_the_upwind_scheme(self, problem, shape):
        inputs, spacing = (
            problem.inputs(shape, batch=1, device=DEVICE),
            (1.0, 1.3, 0.9)[: len(shape)],
        )
        assert_backends_agree(problem, inputs, 2, spacing=spacing, scheme="upwind")

    @every_problem
    def test_float32_in_the_papers_scheme(self, problem):
        inputs = problem.inputs((4, 3, 5), batch=1, dtype=torch.float32, device=DEVICE)
        assert_backends_agree(problem, inputs, 1, tolerance=1e-3, scheme="paper")

    def test_checkpoints(self, monkeypatch):
        monkeypatch.setattr("torch_rdlse._fused.timeline.checkpoint_interval", lambda _: 2)
        inputs = PROBLEMS["chan_vese"].inputs((4, 5), batch=1, device=DEVICE)
        assert_backends_agree(PROBLEMS["chan_vese"], inputs, 5)

    def test_refine(self):
        inputs = {"logits": torch.randn(1, 2, 4, 4), "image": torch.rand(1, 1, 12, 12)}
        inputs = {name: value.to(DEVICE).double() for name, value in inputs.items()}
        fused, exact = (
            gradients(rd.Refine(steps=2, backend=b), inputs) for b in ("fused", "torch")
        )
        torch.testing.assert_close(fused, exact)

    @pytest.mark.parametrize(
        ("shape", "channels", "version"), [((9, 12), 3, 2), ((3, 4, 5), 1, 1)], ids=["2D", "3D"]
    )
    def test_the_pretrained_refiner(self, shape, channels, version):
        inputs = {
            "logits": torch.randn(1, 1, *[3] * len(shape)),
            "image": torch.rand(1, channels, *shape),
        }
        inputs = {name: value.to(DEVICE).double() for name, value in inputs.items()}
        roi, found = torch.rand(1, 1, *shape).to(DEVICE) < 0.9, []
        for backend in ("fused", "torch"):
            layer = rd.Refine.pretrained(version=version, backend=backend).to(DEVICE)
            layer.steps = 1
            found.append(gradients(partial(layer, roi=roi), inputs))
        torch.testing.assert_close(*found)
