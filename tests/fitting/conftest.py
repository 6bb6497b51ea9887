import dataclasses
import sys

import pytest


@pytest.fixture(autouse=True)
def few_updates(monkeypatch):
    module = sys.modules["torch_rdlse._training.fit"]
    monkeypatch.setattr(module, "FIT", dataclasses.replace(module.FIT, updates=25))
