"""A cascade from a weights file, and back. The file's format is the version of the weights."""

import os
from pathlib import Path

import torch

from ..._files import atomic, read_weights
from .cascade import Cascade
from .constants import DESIGNS


def shipped(version: int | None) -> Path:
    """The file of these weights. Its format is their version."""
    if version is not None and version not in DESIGNS:
        raise ValueError(f"version must be one of {list(DESIGNS)}; got {version!r}.")
    return Path(__file__).with_name(f"version{int(version or max(DESIGNS))}.pt")


def load_cascade(path: str | os.PathLike[str]) -> Cascade:
    advice = "Pass a file that Refine.save wrote, or no path for the weights that ship."
    stored = read_weights(path, advice)
    if not isinstance(stored, dict) or not {"format", "weights"} <= stored.keys():
        raise ValueError(f"{path} holds no weights of a refiner. {advice}")
    if stored["format"] not in list(DESIGNS):
        raise ValueError(
            f"{path} has format {stored['format']}, and this release reads up to "
            f"{max(DESIGNS)}; upgrade torch_rdlse."
        )
    with torch.random.fork_rng(devices=[]):  # loading leaves the caller's random numbers alone
        cascade = Cascade(stored["format"])
    try:
        cascade.load_state_dict(stored["weights"])
    except RuntimeError as error:
        raise ValueError(f"The weights in {path} do not fit the refiner. {advice}") from error
    return cascade


def save_cascade(cascade: Cascade, path: str | os.PathLike[str]) -> None:
    weights = {name: value.detach().cpu() for name, value in cascade.state_dict().items()}
    with atomic(path) as draft, draft.open("wb") as file:
        torch.save({"format": cascade.version, "weights": weights}, file)
