"""Threads, processes, memory, imports and the compile cache."""

import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import torch
from torch.utils.data import DataLoader

import torch_rdlse as rd
from torch_rdlse._runtime.threads import run_together

from ..problems import python

SOLVE = """
import torch, torch_rdlse as rd
phi = rd.checkerboard((40, 40))[None, None]
fused, exact = (rd.RDLSE(rd.ChanVese(), 3, backend=b)(phi, phi) for b in ("fused", "torch"))
assert torch.allclose(fused, exact, atol=1e-5)
"""
SHAPES = """
import warnings
warnings.simplefilter("error")
speck = rd.disk((9, 9), radius=2)[None, None]
assert (rd.ShapePrior(smallest=30)(speck) <= 0).all()
options = dict(init=speck[0, 0], keep_topology=True, max_steps=9, backend="torch")
assert rd.segment(speck[0, 0], rd.Motion(1.0), **options).mask.sum() > 20
"""


def solve(_=None):
    torch.set_num_threads(2)
    # NumPy makes the input, since torch's own OpenMP threads do not survive a fork.
    import numpy as np

    phi = torch.from_numpy(np.sin(np.arange(130 * 130, dtype="f4")).reshape(1, 1, 130, 130))
    return rd.RDLSE(rd.ChanVese(), 100, backend="fused")(phi, phi)


def test_four_threads_at_once():
    expected = solve()
    with ThreadPoolExecutor(4) as pool:
        assert all(torch.equal(result, expected) for result in pool.map(solve, range(12)))


@pytest.mark.parametrize("context", ["fork", "spawn"])
@pytest.mark.slow
@pytest.mark.untraced
def test_data_loader_workers(context):
    expected = solve()
    loader = DataLoader(
        range(2), num_workers=1, collate_fn=solve, multiprocessing_context=context, timeout=120
    )
    assert [torch.equal(result, expected) for result in loader] == [True, True]


def test_any_number_of_threads_gives_the_definition():
    phi, image = torch.randn(3, 1, 150, 200), torch.rand(3, 1, 150, 200)
    expected = rd.RDLSE(rd.ChanVese(window=9), 30, backend="torch")(phi, image)
    for threads in (1, 2, 5):
        torch.set_num_threads(threads)
        found = rd.RDLSE(rd.ChanVese(window=9), 30)(phi, image)
        torch.testing.assert_close(found, expected, atol=2e-3, rtol=0)


@pytest.mark.slow
def test_repeated_calls_agree_and_hold_no_memory():
    torch.set_num_threads(2)
    phi, image = torch.randn(1, 1, 96, 128, 128), torch.rand(1, 2, 96, 128, 128)
    layer, used = rd.RDLSE(rd.ChanVese(), 3), []
    expected = layer(phi, image)
    for _ in range(40):  # the heap takes some calls to settle
        assert torch.equal(layer(phi, image), expected)
        used.append(psutil.Process().memory_info().rss)
    assert used[-1] - used[-8] < 3 * phi.nbytes


@pytest.mark.slow
@pytest.mark.untraced
def test_import_is_light_and_allocates_no_field():
    watch = """
import sys, tracemalloc, numpy, torch
tracemalloc.start()
with torch.autograd.profiler.profile(profile_memory=True) as run:
    import torch_rdlse
assert not {"numba", "scipy", "skimage", "matplotlib", "triton"} & set(sys.modules)
assert tracemalloc.get_traced_memory()[1] - tracemalloc.get_traced_memory()[0] < 2**23
assert all(event.cpu_memory_usage < 2**20 for event in run.function_events)
"""
    python("-c", watch)


@pytest.mark.slow
@pytest.mark.untraced
def test_no_compiler_no_cache_no_avx():
    refuse = (
        "import numba.core.caching as c; c._CacheLocator.ensure_cache_path = lambda _: open('/')"
    )
    python("-c", refuse + SOLVE, PATH="", NUMBA_CPU_NAME="generic")


@pytest.mark.slow
@pytest.mark.untraced
def test_the_cache_serves_a_second_process_and_mends_itself(tmp_path):
    def log():
        return python("-c", SOLVE + SHAPES, NUMBA_CACHE_DIR=str(tmp_path), NUMBA_DEBUG_CACHE="1")

    assert "data saved" in log()
    damaged = "*_work*.nbi", "*sweep*.nbc", "*_bar_*.nbi", "*approach*.nbc"
    for file in [next(tmp_path.rglob(pattern)) for pattern in damaged]:
        file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    second = log()
    assert "data loaded" in second and second.count("data saved") == len(damaged)


@pytest.mark.slow
@pytest.mark.untraced
def test_a_thread_that_outlives_the_main_one():
    late = """
import threading, torch, torch_rdlse as rd
def solve():
    threading.main_thread().join()
    torch.set_num_threads(2)
    phi = torch.randn(1, 1, 200, 200)
    print(rd.segment(phi[0, 0], max_steps=50).backend, rd.RDLSE(rd.ChanVese(), 99)(phi, phi).shape)
threading.Thread(target=solve).start()
"""
    assert "fused torch.Size" in python("-c", late)


@pytest.mark.parametrize("elements", [1, 2**20])
def test_jobs_run_on_other_threads_and_their_errors_come_back(elements):
    torch.set_num_threads(3)
    barrier, seen = threading.Barrier(2, timeout=60), {}

    def job(index):
        seen[index] = threading.get_ident()
        barrier.wait()
        if index:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_together(job, 2, elements=elements)
    assert sorted(seen) == [0, 1] and seen[0] != seen[1]
