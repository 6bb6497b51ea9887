"""Programs and files made with a release keep working. The samples are never regenerated."""

import json

import pytest
import torch

import torch_rdlse as rd

from . import interface
from .problems import ROOT

STORED = ROOT / "tests/stored"


def test_the_released_interface_is_whole():
    released = json.loads((STORED / "interface_1.json").read_text("utf-8"))
    current = interface.describe()
    for name, parameters in released.items():
        assert parameters.items() <= current[name].items(), name
        for added in current[name].keys() - parameters.keys():
            kind = current[name][added]
            assert "_empty" not in kind and " True " not in kind, f"{name} now needs {added}"
            assert "POSITIONAL" not in kind or name.startswith("training"), (name, added)


@pytest.mark.parametrize(
    "name", ["Motion", "EdgeBased", "GAC", "ChanVese", "Force", "paper", "Refine", "Refined"]
)
def test_whole_modules_of_format_1_give_the_same_output(name):
    sample = torch.load(STORED / "pickles_1.pt", weights_only=False)[name]
    assert "steps=" in repr(sample["module"])
    found = sample["module"](*sample["inputs"])
    torch.testing.assert_close(found, sample["output"], atol=1e-4, rtol=0)


def test_a_pickled_result_of_format_1_opens():
    result = torch.load(STORED / "pickles_1.pt", weights_only=False)["Segmentation"]
    assert isinstance(result, rd.Segmentation) and torch.equal(result.mask, result.phi > 0)
