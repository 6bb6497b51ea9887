import dataclasses

import pytest

from torch_rdlse._training import refiner

from .scenes import tiny_backbone


@pytest.fixture(autouse=True)
def few_updates(monkeypatch):
    monkeypatch.setattr(refiner, "FIT", dataclasses.replace(refiner.FIT, updates=25))


@pytest.fixture(scope="session")
def backbone(tmp_path_factory):
    return tiny_backbone(tmp_path_factory.mktemp("backbone"))
