"""The data module: sources, augmentation and loaders."""

from pathlib import Path
from typing import Any, Literal

import lightning as L
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from torchvision import datasets, tv_tensors
from torchvision.transforms import v2

from torch_rdlse._training.sampling import Sampler

from .augmentation import warped
from .datasets import UNMARKED, Folder, Pets, Sample, Scribbled, Shapes
from .fields import standardize
from .labels import Legend


class Prepared(Dataset[Sample]):
    """Standardises each image, and with a ``crop`` also crops, flips and warps it at random."""

    def __init__(
        self,
        source: Any,
        crop: list[int] | None = None,
        *,
        flip: bool = False,
        cache: bool = False,
        fill: int = 0,
        warp: bool = False,
    ) -> None:
        self.source, self.crop, self.fill, self.warp = source, crop, fill, warp
        self.flip = flip
        self.cache: dict[int, Sample] | None = {} if cache else None
        flips = [v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()] if flip else []
        if crop:
            fills: Any = {tv_tensors.Mask: fill, "others": 0}
            self.augment = v2.Compose(
                [v2.RandomCrop(crop[-2:], pad_if_needed=True, fill=fills), *flips]
            )

    def __len__(self) -> int:
        return len(self.source)

    def _whole(self, index: int) -> Sample:
        if self.cache and index in self.cache:
            return self.cache[index]
        image, mask, name = self.source[index]
        sample = standardize(image[None])[0], mask, name
        if self.cache is not None:
            self.cache[index] = sample
        return sample

    def __getitem__(self, index: int) -> Sample:
        image, mask, name = self._whole(index)
        if not self.crop:
            return image, mask, name
        if len(self.crop) != mask.ndim:
            raise ValueError(f"{name} has {mask.ndim} axes; give data.crop as many entries.")
        image, mask = self._cropped(image, mask, self.crop)
        if self.warp:
            (image,), (mask,) = warped(image[None], mask[None])
        return image, mask, name

    def _cropped(self, image: Tensor, mask: Tensor, crop: list[int]) -> tuple[Tensor, Tensor]:
        if mask.ndim == 3:  # torchvision transforms only the last two axes
            spare = len(mask) - crop[0]
            before = int(torch.randint(abs(spare) + 1, ())) * (-1 if spare > 0 else 1)
            pads = (0, 0, 0, 0, before, -spare - before)
            image, mask = F.pad(image, pads), F.pad(mask, pads, value=self.fill)
        image, mask = self.augment(tv_tensors.Image(image), tv_tensors.Mask(mask))
        return image.as_subclass(Tensor), mask.as_subclass(Tensor)


class AboutOutlines(Prepared):
    """With the crops and the augmentation of ``rd.fit``."""

    def _cropped(self, image: Tensor, mask: Tensor, crop: list[int]) -> tuple[Tensor, Tensor]:
        random = np.random.default_rng(int(torch.randint(2**31, ())))  # each worker has its seed
        _, image, mask = Sampler(image, mask.numpy()).draw(crop, random, flip=self.flip)
        return image, mask.masked_fill(mask == UNMARKED, self.fill)


class Data(L.LightningDataModule):
    """Images and masks.

    Args:
        source: Built-in ``shapes``, a ``folder``, or Oxford-IIIT ``pets``.
        root: For ``folder``, holds train/, val/ and test/, each with images/ and masks/.
        channels: The image's channels. Grey is repeated to fill them; 1 makes colour grey.
            None reads them from a folder.
        classes: 1 for a binary mask, else the number of labels, background included. None reads
            them from a folder's training masks.
        crop: The training crop, with an entry for each axis. The command replaces one that has
            another number of axes than a folder's images.
        flip: Flip training crops at random.
        size: The side of ``shapes`` and ``pets`` images.
        batch_size: For training. Evaluation takes one whole image at a time.
        workers: Loader processes.
        cache: Keep the training images in memory.
        download: Fetch ``pets`` if it is missing.
        predict_from: A folder of images, or with images/, to predict on in place of the test split.
        scribbles: Train from strokes. A folder has them in train/scribbles/, as labels with 255 for
            unmarked; the other sources thin their masks.
        instances: Each object has a label of its own, in instances/ if there is one, or in masks/.
        clicks_from: For predicting, a folder of masks of clicks, under the images' names.
        warp: Scale, turn and shear the training crops at random, and light them unevenly.
        match: Lay masks on their images by this alone, and not by what their headers allow.
        outlines: Draw and augment the crops as ``rd.fit`` does, most of them about outlines.
    """

    def __init__(
        self,
        source: Literal["shapes", "folder", "pets"] = "shapes",
        root: str = "data",
        channels: int | None = 1,
        classes: int | None = 1,
        crop: list[int] = [64, 64],  # noqa: B006 (never changed; a list is what YAML holds)
        flip: bool = True,
        size: int = 64,
        batch_size: int = 8,
        workers: int = 0,
        cache: bool = False,
        download: bool = False,
        predict_from: str | None = None,
        scribbles: bool = False,
        instances: bool = False,
        clicks_from: str | None = None,
        warp: bool = False,
        match: Literal["position", "extent"] | None = None,
        outlines: bool = False,
    ) -> None:
        super().__init__()
        self.source, self.root, self.size, self.cache = source, Path(root), size, cache
        self.channels, self.classes, self.ndim = channels or 1, classes or 1, len(crop)
        self.crop, self.flip, self.batch_size, self.workers = crop, flip, batch_size, workers
        self.download, self.predict_from, self.scribbles = download, predict_from, scribbles
        self.instances, self.clicks_from, self.warp = instances, clicks_from, warp
        self.match, self.outlines = match, outlines
        self.predicted: set[str] = set()  # the names that ``predict`` passes over
        self.legend: Legend | None = None

    def state_dict(self) -> dict[str, Any]:
        """So that predictions get the values or colours of the masks."""
        return self.legend.state() if self.legend else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.legend = Legend.from_state(state_dict)

    def prepare_data(self) -> None:
        if self.source == "pets":
            datasets.OxfordIIITPet(self.root, target_types="segmentation", download=self.download)

    def split(self, name: str, *, labelled: bool = True) -> Any:
        """The raw samples of ``train``, ``val`` or ``test``."""
        source = self._source(name, labelled)
        if isinstance(source, Folder) and self.classes > 1:
            if self.legend is None and labelled:
                trains = (self.root / "train").is_dir()
                self.legend = (self._source("train", True) if trains else source).own_legend()
            source.legend = self.legend or source.legend
        return source

    def _source(self, name: str, labelled: bool) -> Any:
        layout: dict[str, Any] = {"channels": self.channels, "classes": self.classes}
        if self.source == "folder" or (not labelled and (self.clicks_from or self.predict_from)):
            layout["match"] = self.match
        if not labelled and self.clicks_from:
            root = Path(self.predict_from) if self.predict_from else self.root / name
            clicks = Path(self.clicks_from)
            return Folder(root, labelled=False, clicks=clicks, instances=self.instances, **layout)
        if not labelled and self.predict_from:
            return Folder(Path(self.predict_from), labelled=False, **layout)
        if self.source == "folder":
            strokes = self.scribbles and name == "train"
            kinds: dict[str, Any] = {"scribbles": strokes, "instances": self.instances}
            return Folder(self.root / name, labelled=labelled, **kinds, **layout)
        if self.source == "pets":
            return Pets(self.root, name, size=self.size)
        seed = ("train", "val", "test").index(name)
        return Shapes(15 if seed else 400, size=self.size, ndim=self.ndim, seed=seed, **layout)

    def train_dataloader(self) -> DataLoader[Sample]:
        source, fill = self.split("train"), UNMARKED if self.scribbles else 0
        source = Scribbled(source) if self.scribbles and self.source != "folder" else source
        samples = (AboutOutlines if self.outlines else Prepared)(
            source, self.crop, flip=self.flip, cache=self.cache, fill=fill, warp=self.warp
        )
        return DataLoader(samples, self.batch_size, shuffle=True, num_workers=self.workers)

    def val_dataloader(self) -> DataLoader[Sample]:
        return DataLoader(Prepared(self.split("val")), num_workers=self.workers)

    def test_dataloader(self) -> DataLoader[Sample]:
        return DataLoader(Prepared(self.split("test")), num_workers=self.workers)

    def predict_dataloader(self) -> DataLoader[Sample]:
        source = self.split("test", labelled=False)
        if isinstance(source, Folder):
            source.names = [name for name in source.names if name not in self.predicted]
        return DataLoader(Prepared(source), num_workers=self.workers)
