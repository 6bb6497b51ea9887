"""The napari widget, found through its manifest."""

import importlib.util
import os
import shutil

import pytest

from ..problems import ROOT, python


@pytest.mark.skipif(
    not os.environ.get("CI")
    and not (importlib.util.find_spec("napari") and shutil.which("xvfb-run")),
    reason="needs napari and Xvfb",
)
@pytest.mark.slow
def test_in_a_real_viewer(tmp_path):
    printed = python(
        ROOT / "tests/napari/in_a_viewer.py",
        launcher=["xvfb-run", "--auto-servernum"],
        NAPARI_CONFIG=str(tmp_path / "settings.yaml"),
    )
    assert "all well" in printed
