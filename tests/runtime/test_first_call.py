"""An empty cache: torch answers while another process compiles, and a wait is explained."""

import logging
import os
import shutil
import sys
import time

import numba
import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torch_rdlse as rd
from torch_rdlse._runtime import background, cache, notice

from ..problems import python

MASK = rd.disk((8, 8), radius=3) > 0
SCRIPT = """
import torch_rdlse as rd
print(rd.refine_mask(rd.disk((8, 8), radius=3) > 0, shape=(32, 32)).backend)
"""


class Worker:
    ended = None

    def poll(self):
        return self.ended


@pytest.fixture
def workers(tmp_path, monkeypatch):
    """A new process on an empty cache. Its workers are only recorded."""
    started = []

    def start(group):
        started.append((group, Worker()))
        return started[-1][1]

    monkeypatch.delenv("TORCH_RDLSE_WAIT")
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    for name, value in {"_settled": set(), "_standing_in": {}, "_workers": {}}.items():
        monkeypatch.setattr(background, name, value)
    monkeypatch.setattr(background, "_start", start)
    return started


@torch.no_grad()
def test_torch_answers_and_one_worker_compiles(workers):
    inputs = torch.randn(1, 3, 4, 4), torch.rand(1, 3, 24, 24)
    for build in (rd.Refine, rd.Refine.pretrained) * 2:
        assert torch.equal(build()(*inputs), build(backend="torch")(*inputs))
    with torch.enable_grad():
        rd.Refine.pretrained()(*inputs).sum().backward()
    assert rd.refine_mask(MASK, shape=(32, 32)).backend == "torch"
    assert [group for group, _ in workers] == ["refine", "pretrained", "training", "masks"]


@pytest.mark.parametrize("end", ["done", "failed", "starved"])
def test_the_kernels_take_over_when_the_worker_ends(workers, end):
    assert background.is_pending("masks", 1) and background.is_standing_in()
    if end == "done":
        background.mark_compiled("masks")
    elif end == "starved":
        background._standing_in["masks"] -= 100
    else:
        workers[0][1].ended = 1
    assert not background.is_pending("masks", 1) and not background.is_standing_in()


def test_processes_share_a_worker_unless_it_has_died(workers):
    assert background.is_pending("masks", 1)
    background._workers.clear()
    assert background.is_pending("masks", 1) and len(workers) == 1
    (mark,) = cache.writable_folder().glob("*.begun")
    os.utime(mark, (0, time.time() - 1000))
    assert background.is_pending("masks", 1) and len(workers) == 2


@pytest.mark.parametrize("reason", ["large", "asked", "deterministic", "embedded", "no cache"])
def test_when_a_call_waits(workers, reason, monkeypatch):
    changes = {
        "asked": (os, "environ", {"TORCH_RDLSE_WAIT": "1"}),
        "deterministic": (torch, "are_deterministic_algorithms_enabled", lambda: True),
        "embedded": (sys, "executable", "/opt/viewer/SlicerApp"),
        "no cache": (cache, "writable_folder", lambda: None),
    }
    if reason in changes:
        monkeypatch.setattr(*changes[reason])
    assert not background.is_pending("masks", 2**24 if reason == "large" else 1) and not workers


def test_a_checkpoint_waits_so_that_its_two_passes_agree(workers):
    logits, image = torch.randn(1, 3, 4, 4, requires_grad=True), torch.rand(1, 3, 24, 24)
    found = []

    def refine(logits):
        found.append(background.is_pending("training", 1))
        return rd.Refine(backend="torch")(logits, image)

    checkpoint(refine, logits, use_reentrant=False).sum().backward()
    assert found == [False, False] and not workers


def test_a_wait_is_explained_once(monkeypatch, caplog):
    monkeypatch.setattr(notice, "_said", set())
    monkeypatch.setattr(notice, "_waited", 0.0)
    with notice.compiling():
        pass
    assert not caplog.records
    monkeypatch.setattr(notice, "PATIENCE", 0.0)
    for _ in range(2):
        with notice.compiling():
            deadline = time.monotonic() + 60
            while not caplog.records and time.monotonic() < deadline:
                time.sleep(0.01)
    assert [(x.levelno, "rdlse compile" in x.message) for x in caplog.records] == [
        (logging.WARNING, True)
    ]


def test_a_slow_answer_from_torch_is_explained(workers, monkeypatch, caplog):
    monkeypatch.setattr(notice, "_said", set())
    monkeypatch.setattr(notice, "PATIENCE", 0.0)
    rd.Refine.pretrained()(torch.randn(1, 3, 4, 4), torch.rand(1, 3, 64, 64))
    assert ["in the background" in x.message for x in caplog.records] == [True]


@pytest.mark.slow
@pytest.mark.untraced
def test_a_script_exits_and_the_next_finds_the_kernels_even_if_they_are_read_only(tmp_path):
    first, second = tmp_path / "built", tmp_path / "moved"
    settings = {"TORCH_RDLSE_WAIT": "0", "NUMBA_DEBUG_CACHE": "1"}
    assert python("-c", SCRIPT, NUMBA_CACHE_DIR=str(first), **settings).split() == ["torch"]
    deadline = time.monotonic() + 300
    while not list(first.rglob("masks-*.done")):
        assert time.monotonic() < deadline
        time.sleep(0.2)

    shutil.copytree(first, second, copy_function=shutil.copyfile)  # with other times, as in a layer
    for path in [second, *second.rglob("*")]:
        path.chmod(0o555)
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    as_a_user = ("setpriv", "--bounding-set=-dac_override") * is_root
    refuses = f"import os; assert not os.access({str(second)!r}, os.W_OK)\n" * (os.name != "nt")
    log = python(
        "-c", refuses + SCRIPT, launcher=as_a_user, NUMBA_CACHE_DIR=str(second), **settings
    )
    loaded = [line for line in log.splitlines() if "data loaded" in line]
    assert loaded and all("moved" in line for line in loaded)
    assert "data saved" not in log and log.split()[-1] == "fused"
