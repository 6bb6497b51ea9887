"""The recipe of the refiner's shipped weights."""

from pathlib import Path

import pytest
import torch

import torch_rdlse as rd
from training.pretrain import recipe
from training.pretrain.__main__ import main as pretrain
from training.pretrain.batches import batch

from .running import stored

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


def test_the_pretraining_recipe_learns_follows_its_seed_and_resumes(monkeypatch):
    def until_stopped(seed, update):
        if update == 5:
            raise KeyboardInterrupt
        return batch(seed, update)

    def from_the_checkpoint(seed, update):
        assert update >= 4
        return batch(seed, update)

    pretrain(["--out", "a.pt", "--updates", "6"])
    monkeypatch.setattr(recipe, "_SAVE_EVERY", 2)
    monkeypatch.setattr(recipe, "batch", until_stopped)
    with pytest.raises(KeyboardInterrupt):
        pretrain(["--out", "b.pt", "--updates", "6"])
    with pytest.raises(SystemExit):
        pretrain(["--out", "b.pt", "--updates", "7"])
    monkeypatch.setattr(recipe, "batch", from_the_checkpoint)
    pretrain(["--out", "b.pt", "--updates", "6"])
    assert not Path("b.pt.unfinished").exists()
    first, second = (stored(f"{name}.pt")["weights"] for name in "ab")
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert first["gates.write.weight"].any()
    assert (
        rd.Refine.pretrained("a.pt")(torch.randn(1, 1, 4, 4), torch.rand(1, 1, 16, 16))
        .isfinite()
        .all()
    )
    with pytest.raises(SystemExit):
        pretrain(["--out", "a.pt"])
