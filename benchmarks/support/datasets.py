"""The labelled sets under --data."""

from pathlib import Path

import torch
from torch import Tensor

from torch_rdlse import io

VOID = 255  # a pixel that is not scored


def labelled(data: Path, name: str, split: str) -> list[tuple[Tensor, Tensor, str]]:
    """``(1, C, *S)`` images, their ``(*S)`` labels, and their names."""
    samples, folder = [], data / name / split
    for path in io.list_images(folder / "images"):
        stem = io.stem(path)
        image = torch.tensor(io.read(path).pixels[None]).float()
        (mask,) = (folder / "masks").glob(f"{stem}.*")
        truth = torch.tensor(io.read(mask, labels=True).pixels[0]).long()
        if name in ("saliency", "grabcut", "camvid"):
            image = image.expand(-1, 3, -1, -1)
        if name == "grabcut":
            truth = torch.where(truth == 128, VOID, truth // 255)
        elif name in ("saliency", "nuclei", "fetal_head", "davis", "lungs", "vessels", "cracks"):
            truth = (truth > 127).long()
        samples.append((image, truth, stem))
    return samples
