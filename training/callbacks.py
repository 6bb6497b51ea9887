"""Logged overlays, and predictions written to files."""

import dataclasses
from pathlib import Path
from typing import Any

import lightning as L
from lightning.pytorch.callbacks import BasePredictionWriter
from lightning.pytorch.loggers import TensorBoardLogger

from torch_rdlse.io import list_images, stem, write_mask
from torch_rdlse.viz import overlay

from .datasets import Folder
from .labels import numbered_objects


class Overlays(L.Callback):
    """Sends the first few validation images, with their outlines, to TensorBoard."""

    def on_validation_batch_end(
        self,
        trainer: L.Trainer,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if batch_idx < 4 and isinstance(trainer.logger, TensorBoardLogger):
            image, mask = batch[0][0].float().cpu().numpy(), outputs[0].cpu().numpy()
            picture = overlay(image, mask)
            writer = trainer.logger.experiment
            writer.add_image(f"val/{batch_idx}", picture, trainer.global_step, dataformats="HWC")


class MaskWriter(BasePredictionWriter):
    """Writes each prediction as PNG or, for a volume, as NIfTI with the image's geometry.

    Lightning gives each rank its own images, with no repeats, so each file is written once.

    Args:
        folder: Where the masks go.
        overwrite: Replace masks that exist.
        keep_format: Write TIFF for TIFF, NIfTI for NIfTI or DICOM, and so on, so that 2D files keep
            their geometry too. ``--images`` sets it.
        resume: Keep the masks that exist, and predict only the missing ones.
    """

    def __init__(
        self,
        folder: str = "runs/predictions",
        overwrite: bool = False,
        keep_format: bool = False,
        resume: bool = False,
    ) -> None:
        super().__init__("batch")
        self.folder, self.overwrite, self.keep_format = Path(folder), overwrite, keep_format
        self.resume = resume
        if overwrite and resume:
            raise ValueError("masks.overwrite and masks.resume do not go together; drop one.")

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        """All ranks list the folder before any writes to it."""
        if stage == "predict" and self.resume and self.folder.is_dir():
            trainer.datamodule.predicted = set(map(stem, list_images(self.folder)))

    def write_on_batch_end(
        self,
        trainer: L.Trainer,
        pl_module: Any,
        prediction: Any,
        batch_indices: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int,
    ) -> None:
        mask, name = prediction[0].cpu().numpy(), batch[2][0]
        path = self.folder / (name + (".png" if mask.ndim == 2 else ".nii.gz"))
        like, source = None, trainer.predict_dataloaders.dataset.source  # type: ignore[union-attr]
        if isinstance(source, Folder):
            like, kind = source.picture(name), source.images[name].name[len(name) :].lower()
            if self.keep_format and kind not in (".png", ".jpg", ".jpeg", ".bmp"):
                path = self.folder / (name + (".nii.gz" if kind in ("", ".dcm") else kind))
            for kind, files in (("images", source.images), ("clicks", source.masks)):
                if files and self.folder.resolve() == files[name].parent.resolve():
                    raise ValueError(
                        f"{self.folder} holds the {kind}; choose another --masks.folder."
                    )
        if path.exists() and self.resume:
            return
        if path.exists() and not self.overwrite:
            raise FileExistsError(
                f"{path} exists; pass --masks.overwrite true to replace it, or --masks.resume true."
            )
        legend = trainer.datamodule.legend if pl_module.classes > 1 else None  # type: ignore[attr-defined]
        if pl_module.hparams.instances and like:
            legend = numbered_objects(source.mask(name, like))[1]
            legend = legend if len(legend.values) > 2 else None  # else the clicks were numbered
        elif pl_module.classes == 1:
            mask = mask > 0
        if like and legend:
            mask, like = legend.labels(mask), dataclasses.replace(like, colours=legend.colours)
        write_mask(path, mask, like=like)
