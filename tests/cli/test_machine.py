"""``rdlse doctor`` and ``rdlse compile``."""

import numba
import pytest
import torch

import torch_rdlse as rd
from torch_rdlse._cli.main import main
from torch_rdlse._doctor import trials
from torch_rdlse._runtime import background, cache, notice

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def own_notice(monkeypatch):
    monkeypatch.setattr(notice, "_said", set())


def rows(text):
    return [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("|")]


@pytest.mark.lengthy
def test_every_trial_passes(capsys):
    assert main(["doctor", "--device", "cpu"]) == 0
    text = capsys.readouterr().out
    assert all(x in text for x in (rd.__version__, torch.__version__.split("+")[0], "All passed"))
    found = {name: cells for name, *cells in rows(text)[2:]}
    assert list(found) == [trial.name for group in trials.GROUPS.values() for trial in group]
    assert all(
        x == "pass" and float(fused) > 0 < float(plain) for x, fused, plain in found.values()
    )


def test_a_wrong_result_and_an_error_are_reported_in_their_cells(monkeypatch, capsys):
    def wrong(setting):
        return lambda: [torch.arange(4.0) * (setting.backend == "torch")]

    def broken(_):
        raise RuntimeError("a | b\n<c>")

    own = [trials.Trial("wrong", wrong), trials.Trial("broken", broken)]
    monkeypatch.setitem(trials.GROUPS, "masks", own)
    assert main(["doctor", "masks", "--device", "cpu"]) == 1
    assert [row[:2] for row in rows(capsys.readouterr().out)[2:]] == [
        ["wrong", "FAIL: 75.0% of the pixels differ"],
        ["broken", "FAIL: RuntimeError: a \\| b \\<c>"],
    ]


@pytest.mark.untraced
def test_a_gpus_kinds_of_kernel_are_listed(monkeypatch, capsys):
    launching = pytest.importorskip("benchmarks.support.cuda.launching")
    monkeypatch.setitem(trials._SHAPES, 2, (21, 25))
    monkeypatch.setitem(trials.GROUPS, "pretrained", trials.GROUPS["pretrained"][:1])
    with launching.emulated_kernels():
        assert main(["doctor", "pretrained", "--device", "cpu"]) == 0
    assert ["the refiner's layers", "pass"] in rows(capsys.readouterr().out)


def test_compile_marks_its_groups(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert main(["compile", "masks"]) == 0 and str(tmp_path) in capsys.readouterr().out
    assert background.is_compiled("masks") and not background.is_compiled("training")
    assert main(["compile", "mask"]) == 2 and "choose from" in capsys.readouterr().err
    monkeypatch.setattr(cache, "writable_folder", lambda: None)
    assert main(["compile"]) == 2 and "NUMBA_CACHE_DIR" in capsys.readouterr().err
