"""Sources of (image, mask, name): float ``(C, *S)``, integer ``(*S)`` and a string."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from skimage.morphology import skeletonize
from torch import Tensor
from torch.utils.data import Dataset
from torchvision import datasets
from torchvision.transforms.v2 import functional as TF

import torch_rdlse as rd
from torch_rdlse.io import Picture, list_images, read, stem

from .labels import Legend, background, numbered_objects

Sample = tuple[Tensor, Tensor, str]
UNMARKED = 255


def _by_stem(folder: Path) -> dict[str, Path]:
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is missing; each split needs images/ and masks/.")
    files: dict[str, Path] = {}
    for path in list_images(folder):
        if files.setdefault(stem(path), path) != path:
            raise ValueError(f"{files[stem(path)]} and {path.name} share a name; rename one.")
    return files


def _read(path: Path, **options: Any) -> Picture:
    try:
        picture = read(path, **options)
        if picture.timed:
            raise ValueError("it is a time-lapse; save each frame to a file of its own.")
        return picture
    except (OSError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from error


class Folder(Dataset[Sample]):
    """``images/`` and ``masks/``, ``scribbles/`` or ``instances/``, under matching names.

    Without ``labelled``, the images may lie in ``root`` itself, and the masks are those in
    ``clicks``, or else empty.
    """

    def __init__(
        self,
        root: Path,
        *,
        channels: int,
        classes: int,
        labelled: bool = True,
        scribbles: bool = False,
        instances: bool = False,
        clicks: Path | None = None,
        match: str | None = None,
    ) -> None:
        images = root / "images" if labelled or (root / "images").is_dir() else root
        kind = "instances" if instances and (root / "instances").is_dir() else "masks"
        labels = clicks or root / ("scribbles" if scribbles else kind)
        if clicks and not clicks.is_dir():
            raise FileNotFoundError(f"{clicks} is no folder; name the one that holds the clicks.")
        if not labelled and not root.is_dir():
            raise FileNotFoundError(f"{root} is no folder; name the one that holds the images.")
        self.images, self.channels, self.classes = _by_stem(images), channels, classes
        labelled, self.scribbles, self.instances = labelled or bool(clicks), scribbles, instances
        self.clicks, self.legend = bool(clicks), Legend(list(range(max(classes, 2))))
        self.match = match
        self.masks, self.names = _by_stem(labels) if labelled else {}, list(self.images)
        if not self.names:
            raise ValueError(f"{images} holds no images.")
        if labelled and (missing := [name for name in self.names if name not in self.masks]):
            raise ValueError(
                f"{self.images[missing[0]]} has no mask ({len(missing)} in all); "
                f"add one of the same name to {labels}, or remove the image."
            )

    def __len__(self) -> int:
        return len(self.names)

    def picture(self, name: str) -> Picture:
        """The image as it is stored, with its geometry."""
        return _read(self.images[name])

    def mask(self, name: str, picture: Picture) -> Picture:
        """Its labels, on the image's grid."""
        unmarked = UNMARKED if self.scribbles else 0 if self.clicks else None
        return _read(
            self.masks[name], labels=True, like=picture, unmarked=unmarked, match=self.match
        )

    def own_legend(self) -> Legend:
        masks = (self.mask(name, self.picture(name)) for name in self.names)
        return Legend.of(masks, self.classes, UNMARKED if self.scribbles else None)

    def _classes(self, mask: Picture) -> np.ndarray:
        labels = mask.pixels[0]
        if labels.dtype.kind == "f" and (labels % 1).any():  # probabilities
            labels = labels.round()
            mask = Picture(labels[None])
        if self.scribbles:
            if not set(np.unique(labels).tolist()) <= {*self.legend.values, UNMARKED}:
                raise ValueError(
                    f"it must hold the labels {self.legend.values}, and {UNMARKED} where it is "
                    "unmarked; change it, or raise data.classes."
                )
            return self.legend.classes(labels, UNMARKED)
        if self.classes > 1:  # 0 is unmarked among clicks, whatever the background's value
            return self.legend.classes(labels, 0 if self.clicks else None)
        if self.instances:
            return numbered_objects(mask)[0]
        return labels != background(mask.colours.table if mask.colours else (), mask.colours)

    def __getitem__(self, index: int) -> Sample:
        name = self.names[index]
        picture = self.picture(name)
        image = torch.from_numpy(picture.pixels.astype(np.float32))
        if self.channels == 1:
            image = image.mean(0, keepdim=True)
        elif len(image) not in (1, self.channels):
            raise ValueError(f"{self.images[name]} has {len(image)} channels; set data.channels.")
        image = image.expand(self.channels, *image.shape[1:])
        if not self.masks:
            return image, torch.zeros(image.shape[1:], dtype=torch.int64), name
        mask = self.mask(name, picture)
        try:
            return image, torch.from_numpy(self._classes(mask).astype(np.int64)), name
        except ValueError as error:
            raise ValueError(f"{self.masks[name]}: {error}") from error


class Pets(Dataset[Sample]):
    """Oxford-IIIT Pet, resized. Every tenth image of ``trainval`` is held out as ``val``."""

    def __init__(self, root: Path, split: str, *, size: int) -> None:
        source = "test" if split == "test" else "trainval"
        self.pets = datasets.OxfordIIITPet(root, source, target_types="segmentation")
        everything = range(len(self.pets))
        self.indices = [
            i for i in everything if split == "test" or (i % 10 == 0) == (split == "val")
        ]
        self.size, self.split = [size, size], split

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: int) -> Sample:
        image, trimap = self.pets[self.indices[index]]
        trimap = TF.resize(trimap, self.size, TF.InterpolationMode.NEAREST)
        mask = (TF.pil_to_tensor(trimap)[0] != 2).long()  # 1 is the pet, 3 its outline
        image = TF.pil_to_tensor(TF.resize(image, self.size)).float()
        return image, mask, f"{self.split}_{self.indices[index]:05d}"


class Shapes(Dataset[Sample]):
    """Noisy, unevenly lit disks and boxes. The seed and the index fix each sample."""

    def __init__(
        self, count: int, *, size: int, ndim: int, channels: int, classes: int, seed: int
    ) -> None:
        self.count, self.shape, self.seed = count, (size,) * ndim, seed
        self.channels, self.classes = channels, classes

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Sample:
        random, size = np.random.default_rng([self.seed, index]), self.shape[0]
        mask = torch.zeros(self.shape, dtype=torch.int64)
        for _ in range(random.integers(2, 6)):
            centre = random.uniform(0.1, 0.9, len(self.shape)) * size
            half = random.uniform(0.05, 0.18, len(self.shape)) * size
            if random.random() < 0.5:
                phi = rd.disk(self.shape, centre.tolist(), half[0])
            else:
                phi = rd.box(self.shape, (centre - half).tolist(), (centre + half).tolist())
            mask[phi > 0] = int(random.integers(1, max(self.classes, 2)))
        light = torch.tensor(random.normal(0, 0.3, (1, 1, *[3] * len(self.shape))))
        mode = "bilinear" if len(self.shape) == 2 else "trilinear"
        noise = torch.tensor(random.normal(0, 0.2, (self.channels, *self.shape)))
        image = mask + F.interpolate(light, self.shape, mode=mode)[0] + noise
        return image.float(), mask, f"shape_{index:04d}"


class Scribbled(Dataset[Sample]):
    """Another source's masks, reduced to strokes: the skeleton of each label."""

    def __init__(self, source: Any) -> None:
        self.source = source

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, index: int) -> Sample:
        image, mask, name = self.source[index]
        strokes = torch.full_like(mask, UNMARKED)
        for label in mask.unique():
            strokes[torch.from_numpy(skeletonize((mask == label).numpy()))] = label
        return image, strokes, name
