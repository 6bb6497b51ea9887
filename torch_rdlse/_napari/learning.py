"""Paint some labels and press Fit; then Run applies the model to any image."""

import contextlib
import importlib
import os
import sys
from functools import partial
from pathlib import Path

import napari
import numpy as np
import torch
from magicgui.widgets import CheckBox, FileEdit, LineEdit, PushButton
from napari.layers import Image, Labels

from .. import FewShotSegmenter, Segmentation, fit
from .._arrays import as_tensor
from .._io.placement import Placing
from .._margins import labels_of, margins
from . import files
from .layers import Snapshot
from .panel import Panel

_UNLABELLED = 255  # as ``fit`` takes it


def _load_triton_apart() -> None:
    """Training imports Triton, which crashes if it binds to the LLVM of Mesa's OpenGL driver."""
    if not hasattr(os, "RTLD_DEEPBIND"):
        return
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
    try:
        with contextlib.suppress(ImportError):
            importlib.import_module("triton")
    finally:
        sys.setdlopenflags(flags)


@torch.no_grad()
def _applied(model: FewShotSegmenter, image: Snapshot) -> Segmentation:
    scores = model(as_tensor("image", image.load().pixels[None]))
    mask = np.array(model.values)[labels_of(scores)[0, 0].long()]
    phi = margins(scores)[0].amax(0).numpy()
    return Segmentation(mask, phi, model.head.layer.steps, True, model.head.layer.backend)


def _fitted(image: Snapshot, labels: Snapshot, whole: bool, backbone: str) -> FewShotSegmenter:
    picture = image.load()
    painted = labels.on(picture, Placing(unmarked=0, match="position"))
    values, classes = np.unique(painted, return_inverse=True)
    if len(values) < 2 + (values[0] == 0 and not whole) or len(values) > _UNLABELLED:
        raise ValueError("Paint the objects with one label for each kind, and the background too.")
    classes = np.where(whole | (painted != 0), classes.reshape(painted.shape), _UNLABELLED)
    start = FewShotSegmenter(backbone) if backbone else FewShotSegmenter()
    example = picture.pixels[None], classes[None]
    model = fit(start, [example], spacing=picture.spacing, progress=False)
    model.values = values[model.values].tolist()
    return model


class LearnWidget(Panel):
    """Unpainted pixels are unlabelled, unless the labels are said to be whole."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        _load_triton_apart()
        self.model: FewShotSegmenter | None = None
        self.image, self.mask = self._chooser("image", Image), self._chooser("labels", Labels)
        self.whole = CheckBox(text="all that is unpainted is background")
        self.backbone = LineEdit(label="backbone", tooltip="a name or a folder; default: DINOv2")
        self.file = FileEdit(label="model file", mode="w", filter="*.pt")
        self.fit, self.save, self.load = (PushButton(text=x) for x in ("Fit", "Save", "Load"))
        self.extend([self.image, self.mask, self.whole, self.backbone, self.fit])
        self.extend([*self.declared.values(), self.run, self.file, self.save, self.load])
        self.append(self.status)
        self.fit.clicked.connect(self._fit)
        self.run.clicked.connect(self._apply)
        self.save.clicked.connect(self._save)
        self.load.clicked.connect(self._load)

    def _fit(self) -> None:
        if self.mask.value is None or self.image.value is None:
            self.status.value = "Open an image, and add a labels layer to paint on."
            return
        image, labels = self.image.value, self.mask.value
        given = Snapshot.of(image), Snapshot.of(labels), self.whole.value, self.backbone.value
        named = {x.value: (x.name, x.colour) for x in files.labels_of(labels) if x.name}

        def task() -> Segmentation:
            self.model = _fitted(*given)
            self.model._named = {k: x for k, x in named.items() if k in self.model.values}
            return _applied(self.model, given[0])

        self._launch(task, image, labels)

    def _apply(self) -> None:
        if self.model is None or self.image.value is None:
            self.status.value = "Open an image, and fit or load a model."
            return
        image = self.image.value
        self._launch(partial(_applied, self.model, Snapshot.of(image)), image, self.mask.value)

    def _save(self) -> None:
        path = Path(self.file.value)
        try:
            if self.model is None or path.exists():
                raise ValueError("Fit a model, and name a file that does not exist yet.")
            self.model.save(path)
            self.status.value = f"Wrote {path}."
        except (OSError, ValueError) as error:
            self._failed(error)

    def _load(self) -> None:
        try:
            self.model = FewShotSegmenter.load(self.file.value, backbone=self.backbone.value)
            self.status.value = "Press Run to apply it."
        except (ImportError, OSError, ValueError) as error:
            self._failed(error)

    def _launch(self, *task: object) -> None:  # type: ignore[override]
        self.fit.enabled = False
        super()._launch(*task)  # type: ignore[arg-type]

    def _idle(self) -> None:
        self.fit.enabled = True
        super()._idle()
