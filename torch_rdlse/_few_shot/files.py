"""The file of a few-shot model: plain data, with a format number and the backbone's name."""

import math
import os
from typing import Any

import torch

from .._files import atomic, read_weights
from .backbone import Backbone

_KIND, _FORMAT = "FewShotSegmenter", 1
_Path = str | os.PathLike[str]


def _fingerprint(backbone: Backbone) -> float:
    """Two sets of weights hardly share the mean size of their matrices' entries."""
    matrices = [x.detach().cpu().double() for x in backbone.parameters() if x.ndim == 2]
    return sum(float(x.abs().mean()) for x in matrices)


def write(path: _Path, backbone: Backbone, contents: dict[str, Any]) -> None:
    header = {"kind": _KIND, "format": _FORMAT, "backbone": backbone.name}
    with atomic(path) as draft:
        torch.save(header | {"fingerprint": _fingerprint(backbone)} | contents, draft)


def read(path: _Path) -> dict[str, Any]:
    advice = "Pass a file from rdlse fit without --prediction, or from FewShotSegmenter.save."
    stored = read_weights(path, advice)
    if not isinstance(stored, dict) or stored.get("kind") != _KIND:
        raise ValueError(f"{path} holds no model that segments an image alone. {advice}")
    if stored["format"] != _FORMAT:
        raise ValueError(
            f"{path} has format {stored['format']}, and this release reads up to {_FORMAT}; "
            "upgrade torch_rdlse."
        )
    return stored


def check_backbone(path: _Path, stored: dict[str, Any], backbone: Backbone) -> None:
    if not math.isclose(stored["fingerprint"], _fingerprint(backbone), rel_tol=1e-5):
        raise ValueError(
            f"{backbone.name} has other weights than {path} was fitted behind. Name a copy of "
            f"{stored['backbone']} as it was then, or fit again."
        )
