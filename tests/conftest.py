import contextlib
import gc
import os
import sys

import pytest
import torch
from hypothesis import HealthCheck, settings

from torch_rdlse._runtime import kernels

os.environ["MPLBACKEND"] = "agg"
os.environ["TORCH_RDLSE_WAIT"] = "1"  # or on a new cache, torch would answer for the kernels
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


def pytest_ignore_collect(collection_path, config):
    """The recipes' tests are all slow, and importing Lightning would add seconds to a quick run."""
    quick = config.getoption("markexpr") == "not slow"
    return True if quick and collection_path.parts[-2:] == ("tests", "training") else None


def pytest_collection_finish():
    """Compilers make millions of objects, and each collection would walk all that was imported."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@contextlib.contextmanager
def untraced():
    """Coverage doubles the time of compilers and exporters, which are plain Python."""
    tracer = sys.gettrace()
    sys.settrace(None)
    try:
        yield
    finally:
        sys.settrace(tracer)


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    if not pyfuncitem.get_closest_marker("untraced"):
        return (yield)
    with pytest.MonkeyPatch.context() as patch, untraced():
        patch.delenv("COVERAGE_PROCESS_CONFIG", raising=False)
        return (yield)


@pytest.fixture(autouse=True, scope="session")
def compile_untraced():
    """But for the adjoint's kernels, which run all the code that records a stage."""

    def compile_(function, variant, build, original=kernels._compile):
        with contextlib.nullcontext() if "adjoint" in variant else untraced():
            return original(function, variant, build)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "_compile", compile_)
        yield


@pytest.fixture(autouse=True)
def reproducible():
    torch.manual_seed(0)
    torch.set_num_threads(1)  # the suite runs in parallel processes; tests of threads ask for more


@pytest.fixture(params=["torch", "fused"])
def backend(request):
    return request.param


@pytest.fixture
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
