"""Programs and files made with a release keep working. The samples are never regenerated."""

import json
import pickle

import pytest
import torch
from torch import nn

import torch_rdlse as rd

from . import interface
from .problems import ROOT

STORED = ROOT / "tests/stored"
RELEASES = ["1", "1451069", "83eed13"]  # the first is 869f7d2
MODULES = {
    "1": ["Motion", "EdgeBased", "GAC", "ChanVese", "Force", "paper", "Refine", "Refined"],
    "1451069": ["Motion", "EdgeBased", "GAC", "ChanVese", "Refine", "pretrained", "Refined"],
}
MODULES["83eed13"] = [*MODULES["1451069"], "ShapePrior"]
PUBLIC = [getattr(module, name) for module in (rd, rd.regularizers) for name in module.__all__]
SAFE = [
    *(value for value in PUBLIC if isinstance(value, type)),
    *(nn.ParameterDict, nn.ModuleDict, nn.ModuleList, nn.Sequential, nn.Linear, nn.Conv2d),
    *(getattr, torch._C._VariableFunctionsClass),  # the stored Force holds a function of torch's
]


def load_pickles(release, weights_only):
    with torch.serialization.safe_globals(SAFE):
        return torch.load(STORED / f"pickles_{release}.pt", weights_only=weights_only)


@pytest.mark.parametrize("release", RELEASES)
def test_the_released_interface_is_whole(release):
    released = json.loads((STORED / f"interface_{release}.json").read_text("utf-8"))
    current = interface.describe()
    # segment passed its **options on to segment_batch, so it has to take all of those.
    if released["torch_rdlse.segment"].pop("options", None):
        options = released["torch_rdlse.segment_batch"].items()
        released["torch_rdlse.segment"] |= {name: kind for name, kind in options if kind[0] == "-"}
    for name in ("RDLSE", "segment", "segment_batch"):  # the default now depends on the model
        assert released[f"torch_rdlse.{name}"]["scheme"] == "- KEYWORD_ONLY 'stable'"
        released[f"torch_rdlse.{name}"]["scheme"] = "- KEYWORD_ONLY None"
    for name, parameters in released.items():
        assert parameters.items() <= current[name].items(), name
        for added in current[name].keys() - parameters.keys():
            if added.startswith("command ") or "VAR_KEYWORD" in current[name][added]:  # more choice
                continue
            kind = current[name][added]
            assert "_empty" not in kind and " True " not in kind, f"{name} now needs {added}"
            assert "POSITIONAL" not in kind or name.startswith("training"), (name, added)


@pytest.mark.parametrize("weights_only", [False, True])
@pytest.mark.parametrize(("release", "name"), [(x, name) for x in RELEASES for name in MODULES[x]])
def test_whole_modules_give_the_same_output(release, name, weights_only):
    sample = load_pickles(release, weights_only)[name]
    assert ("parts=" if name == "ShapePrior" else "steps=") in repr(sample["module"])
    found = sample["module"](*sample["inputs"])
    torch.testing.assert_close(found, sample["output"], atol=1e-4, rtol=0)


@pytest.mark.parametrize("weights_only", [False, True])
@pytest.mark.parametrize("release", RELEASES)
def test_a_pickled_result_opens(release, weights_only):
    result = load_pickles(release, weights_only)["Segmentation"]
    assert isinstance(result, rd.Segmentation) and torch.equal(result.mask, result.phi > 0)


@pytest.mark.parametrize("name", ["Refine", "pretrained", "Refined"])
def test_state_dicts_of_1451069_still_mean_the_same(name):
    layer = rd.Refine.pretrained(keep_topology=True)
    layer.caution = 0.5
    module = {
        "Refine": rd.Refine(window=9, learn=("mu", "noise"), multilabel=True, align_corners=True),
        "pretrained": layer,
        "Refined": rd.Refined(nn.Conv2d(1, 2, 4, 4), in_channels=1, classes=2, layer=layer),
    }[name]
    sample = torch.load(STORED / "modules_1451069.pt", weights_only=True)[name]
    module.load_state_dict(sample["state_dict"])
    torch.testing.assert_close(module(*sample["inputs"]), sample["output"], atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["ChanVese", "Refine", "pretrained", "Refined"])
def test_state_dicts_of_83eed13_still_mean_the_same(name):
    layer = rd.Refine.pretrained(spacing=(1, 1.5))
    layer.caution, layer.mu = 0.5, 0.8
    parts = {"layer": layer, "prior": rd.ShapePrior(parts=2)}
    module = {
        "ChanVese": rd.RDLSE(rd.ChanVese(window=7), 5, learn=("mu", "dt1")),
        "Refine": rd.Refine(window=9, learn=("mu", "noise"), multilabel=True),
        "pretrained": layer,
        "Refined": rd.Refined(nn.Conv2d(1, 3, 4, 4), in_channels=1, classes=3, **parts),
    }[name]
    sample = torch.load(STORED / "modules_83eed13.pt", weights_only=True)[name]
    module.load_state_dict(sample["state_dict"])
    torch.testing.assert_close(module(*sample["inputs"]), sample["output"], atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["staircase", "enlarged", "full size", "slices", "volume"])
def test_refine_mask_gives_the_results_of_83eed13(name):
    sample = torch.load(STORED / "refine_mask_83eed13.pt", weights_only=True)[name]
    layer = rd.Refine.pretrained(version=2)
    layer.caution = 1.3 if name == "full size" else 0.7
    found = rd.refine_mask(*sample["inputs"], **sample["options"], layer=layer)
    assert torch.equal(found.mask, sample["mask"])
    torch.testing.assert_close(found.phi, sample["phi"], atol=1e-3, rtol=0)


def test_a_pretrained_layer_saved_today_needs_only_public_names_to_load(tmp_path):
    torch.save(rd.Refine.pretrained(), tmp_path / "layer.pt")
    with pytest.raises(pickle.UnpicklingError):
        torch.load(tmp_path / "layer.pt", weights_only=True)
    with torch.serialization.safe_globals([rd.Refine, nn.ParameterDict, nn.ModuleList, nn.Linear]):
        assert "caution=1.3" in repr(torch.load(tmp_path / "layer.pt", weights_only=True))


@pytest.mark.parametrize(
    "path",
    ["_segment.segment", "_solver.segment.segment_batch", "_solver.scribbles.segment_scribbles",
     "_solver.instances.segment_instances"],
)  # fmt: skip
def test_a_pickled_function_opens(path):
    module, name = path.rsplit(".", 1)
    assert pickle.loads(f"ctorch_rdlse.{module}\n{name}\n.".encode()) is getattr(rd, name)


def test_a_pickle_keeps_whether_gradients_skip_the_features():
    layer = load_pickles("83eed13", True)["pretrained"]["module"]
    assert layer.cascade.detach_features and not layer.as_is
