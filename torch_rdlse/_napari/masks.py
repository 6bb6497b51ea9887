"""Choose a labels layer and press Run: with an image it is refined, and with none smoothed."""

from functools import partial

import napari
import numpy as np
from magicgui.widgets import SpinBox
from napari.layers import Image, Labels

from .. import Segmentation, refine_mask
from .._io.placement import Placing
from .layers import Snapshot
from .panel import Panel


def _refined(labels: Snapshot, image: Snapshot) -> Segmentation:
    picture = image.load()
    laid = labels.on(picture, Placing(stretch="any", coarse=True))
    return refine_mask(laid, picture.pixels, channel_axis=0, spacing=picture.spacing)


def _smoothed(labels: Snapshot, finer: int) -> Segmentation:
    picture = labels.load()
    own = np.array(picture.spacing)
    spacing = np.minimum(own, own.max() / finer)
    shape = np.round(picture.shape * own / spacing).astype(int)
    return refine_mask(picture.pixels[0], shape=shape, spacing=spacing)


class RefineWidget(Panel):
    """The labels count where they are seen. Ones that were never placed may cover the image."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.mask, self.image = self._chooser("labels", Labels), self._chooser("image", Image)
        self.extend([self.mask, self.image, *self.declared.values(), self.run, self.status])
        self.run.clicked.connect(self._start)

    def _start(self) -> None:
        if self.mask.value is None or self.image.value is None:
            self.status.value = "Open an image and its labels."
            return
        labels, image = self.mask.value, self.image.value
        self._launch(partial(_refined, Snapshot.of(labels), Snapshot.of(image)), image, labels)


class SmoothWidget(Panel):
    """``finer`` divides the largest side of a pixel, and the others as far as they are longer."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.mask = self._chooser("labels", Labels)
        self.finer = SpinBox(label="times finer", value=1, min=1, max=16)
        self.extend([self.mask, self.finer, *self.declared.values(), self.run, self.status])
        self.run.clicked.connect(self._start)

    def _start(self) -> None:
        if self.mask.value is None:
            self.status.value = "Open a labels layer."
            return
        labels = self.mask.value
        self._launch(partial(_smoothed, Snapshot.of(labels), self.finer.value), labels, labels)
