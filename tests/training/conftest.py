"""Each test runs in a folder of its own, which holds a tiny config."""

import sys
from pathlib import Path

import pytest

from .running import TINY


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["training"])
    Path("tiny.yaml").write_text(TINY)
