"""What every kernel survives: a cache that is damaged, full or gone, and a compiler that fails."""

import errno
import importlib.util
import warnings

import numba
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numba.core import caching

import torch_rdlse as rd
from torch_rdlse._fused.cpu import engine
from torch_rdlse._runtime import cache, fallback, kernels
from torch_rdlse._runtime.fallback import KernelError
from torch_rdlse._runtime.threads import mapped, share

from ..problems import ball, cell, gradients

VALUES = np.arange(5.0)


@kernels.helper
def _twice(x):
    return 2 * x


def _total(values):
    total = 0.0
    for value in values:
        total += _twice(value)
    return total


def _scalar(x):
    return _twice(x) * 10


KINDS = {
    "kernel": lambda: kernels.kernel(_total)(VALUES),
    "exact kernel": lambda: kernels.exact_kernel(_total)(VALUES),
    "C function": lambda: kernels.c_function(_scalar, numba.float64(numba.float64)).ctypes(1.0),
}


@pytest.fixture(params=KINDS)
def start_anew(request, tmp_path, monkeypatch, capsys):
    """Runs a kernel as a new process would, and returns what Numba did with its cache."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_DEBUG_CACHE", "1")
    numba.config.reload_config()

    def run():
        with warnings.catch_warnings(action="error"):
            assert KINDS[request.param]() == 20
        return capsys.readouterr().out

    yield run
    monkeypatch.undo()
    numba.config.reload_config()


def flipped(data):
    """A byte of the machine code, where the pickle around it stays whole."""
    place = data.index(b"ELF") + 100 if b"ELF" in data else len(data) // 2
    return data[:place] + bytes([data[place] ^ 0xFF]) + data[place + 1 :]


def test_a_damaged_cache_is_mended(start_anew, tmp_path):
    assert "data saved" in start_anew()
    damages = [("*.nbi", lambda x: x[: len(x) // 2]), ("*.nbc", lambda x: b""), ("*.nbc", flipped)]
    for pattern, damage in damages:
        (file,) = tmp_path.rglob(pattern)
        file.write_bytes(damage(file.read_bytes()))
        assert "data saved" in start_anew()
        mended = start_anew()
        assert "data loaded" in mended and "data saved" not in mended


@pytest.mark.parametrize("fault", ["full", "full and damaged", "no folder", "other hooks"])
def test_a_cache_that_cannot_be_written_costs_only_time(start_anew, fault, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    if fault == "full and damaged":
        start_anew()
        next(tmp_path.rglob("*.nbi")).write_bytes(b"junk")
    if fault == "other hooks":
        importlib.import_module("numba.core.ccallback")
        monkeypatch.delattr(caching, "FunctionCache")
    elif fault == "no folder":
        monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    else:
        monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", refuse)
    assert "data saved" not in start_anew()


def test_a_change_in_an_imported_file_outdates_a_kernel(tmp_path):
    def digest(folder, constant, unrelated):
        (folder := tmp_path / folder / "sub").mkdir(parents=True)
        (folder / "kernel.py").write_text("from . import (\n    other,\n)\n")
        (folder / "other.py").write_text("from ..constants import LIMIT\n")
        (folder.parent / "constants.py").write_text(f"LIMIT = {constant}\n")
        (folder.parent / "unrelated.py").write_text(unrelated)
        return cache.source_digest(folder / "kernel.py")

    assert digest("a", 1, "") == digest("b", 1, "x = 1") != digest("c", 2, "")


@pytest.fixture
def break_the_compiler(monkeypatch):
    """From the call on, no kernel compiles or loads. The self-test has passed by then."""

    def refuse(*_, **__):
        raise RuntimeError("out of order")

    def compiled(self, arguments):
        return self._compiled(tuple(map(numba.typeof, arguments)))

    def now():
        monkeypatch.setattr(fallback, "_verdicts", {("cpu", ""): ""})
        monkeypatch.setattr(kernels, "cache_entry", refuse)
        monkeypatch.setattr(kernels.Kernel, "_for", compiled)
        monkeypatch.setattr(engine, "tile_kernel", engine.tile_kernel.__wrapped__)

    return now


IMAGE = torch.tensor(cell()).float()[None, None]
LOGITS = rd.disk((8, 8), radius=2)[None, None]
CALLS = {
    "RDLSE": lambda backend: rd.RDLSE(rd.ChanVese(), 3, backend=backend)(IMAGE - 130, IMAGE / 60),
    "segment": lambda backend: rd.segment(IMAGE[0, 0], rd.GAC(), backend=backend).phi,
    "Refine": lambda backend: rd.Refine(backend=backend)(LOGITS, IMAGE.repeat(1, 1, 4, 4)),
    "pretrained": lambda backend: rd.Refine.pretrained(backend=backend)(LOGITS, IMAGE),
    "refine_mask": lambda backend: (
        rd.refine_mask(LOGITS[0, 0] > 0, IMAGE[0, 0], backend=backend).phi
    ),
}


@pytest.mark.parametrize("name", CALLS)
@torch.no_grad()
def test_if_a_kernel_fails_torch_takes_over_with_one_warning(name, break_the_compiler):
    break_the_compiler()
    with pytest.raises(KernelError, match="out of order"):
        CALLS[name]("fused")
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = [CALLS[name](backend) for backend in ("auto", "auto", "torch")]
    assert ["torch backend" in str(warning.message) for warning in caught] == [True]
    assert torch.equal(found[0], found[2]) and torch.equal(found[1], found[2])


def test_if_only_the_adjoint_fails_torch_takes_the_backward_pass(break_the_compiler):
    inputs = {"phi": torch.randn(2, 1, 9, 9), "image": torch.rand(1, 1, 9, 9)}
    expected = gradients(rd.RDLSE(rd.ChanVese(), 3, backend="torch"), inputs)

    def layer(**inputs):
        result = rd.RDLSE(rd.ChanVese(), 3)(**inputs)
        break_the_compiler()
        return result

    with pytest.warns(RuntimeWarning, match="torch backend"):
        torch.testing.assert_close(gradients(layer, inputs), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("shape", [(18, 19), (8, 9, 10)])
@pytest.mark.slow
def test_kernels_with_no_twin_in_torch_run_as_python(shape, break_the_compiler):
    logits = torch.randn(1, 3, *shape)
    prior, start = rd.ShapePrior(parts=1, holes=0), ball(shape, 2)

    def run():
        options = {"init": start, "keep_topology": True, "max_steps": 25, "backend": "torch"}
        return prior(logits), rd.segment(logits[0, 0], rd.Motion(1.0), **options).mask

    expected = run()
    break_the_compiler()
    with pytest.warns(RuntimeWarning, match="plain Python") as caught:
        found = run()
    assert all("plain Python" in str(x.message) or "flooded" in str(x.message) for x in caught)
    assert not torch.equal(found[0], logits)
    torch.testing.assert_close(found, expected)


@given(st.integers(0, 70), st.integers(1, 5), st.sampled_from([1, 2**20]))
def test_shared_work_covers_each_part_once(parts, threads, elements):
    torch.set_num_threads(threads)
    done = []
    share(lambda first, last: done.extend(range(first, last)), parts, elements=elements)
    assert sorted(done) == list(range(parts))


@given(st.integers(0, 9), st.integers(1, 4))
def test_mapped_keeps_the_order(count, threads):
    torch.set_num_threads(threads)
    assert mapped(lambda x: -x, range(count)) == [-x for x in range(count)]
