"""The network, the layer and their loss, as a LightningModule."""

import zlib
from typing import Any, Literal

import lightning as L
import numpy as np
import torch
from torch import Tensor, nn
from torchmetrics.functional.classification import multiclass_jaccard_index

import torch_rdlse as rd

from .backbones import build_backbone
from .clicks.model import FromClicks
from .clicks.objects import numbered, object_iou, random_clicks
from .inference import tiled
from .loss import segmentation_loss
from .models import Alone, LearnedEdges, LearnedStart, WithHead

Batch = tuple[Tensor, Tensor, list[str]]
# By dimension. On images, training ends with far more smoothing than the untrained layer has.
_WEIGHTS: dict[int, dict[str, Any]] = {
    2: {"region": 7.0, "mu": 8.0, "caution": 1.4, "diffusion": 0.2},
    3: {"region": 7.0, "mu": 0.8, "caution": 5.0, "diffusion": 0.06},
}


def labels_of(logits: Tensor) -> Tensor:
    """``(B, K, *S)`` logits as ``(B, *S)`` labels."""
    return (logits[:, 0] > 0).long() if logits.shape[1] == 1 else logits.argmax(1)


def image_iou(labels: Tensor, mask: Tensor, classes: int) -> Tensor:
    """One image's IoU: the mean over the foreground classes, where two empty masks score 1."""
    return multiclass_jaccard_index(labels, mask, max(classes, 2), None, zero_division=1)[1:].mean()


def _prior(shape: dict[str, Any]) -> Any:
    """A config may give the classes as text."""
    options: dict[str, Any] = {
        name: {int(k): x for k, x in own.items()} if isinstance(own, dict) else own
        for name, own in shape.items()
    }
    return rd.ShapePrior(**options)


class OneCycle(torch.optim.lr_scheduler.OneCycleLR):
    """When it is resumed, it goes on along the new run's cycle, which may be longer."""

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        own = ("total_steps", "_schedule_phases")
        super().load_state_dict({k: v for k, v in state_dict.items() if k not in own})


class Segmenter(L.LightningModule):
    """Trains a network, with or without the level-set layer.

    Args:
        mode: ``alone``: no layer. ``start``: the network predicts φ₀. ``edge``: it predicts the
            edge indicator, for a start at the image's frame. ``both``: φ₀, the edge indicator and
            the other maps in ``heads``. ``frozen``: as ``both``, but the network stays fixed.
            ``solver``: it predicts φ₀ for the fixed solver, and not for ``Refine``. ``clicks``: it
            predicts the edge indicator and a signed speed, for a start at clicks. ``head``: its
            logits go to a ``LevelSetHead``.
        backbone: ``coarse`` (stride 8; 4 in 3D), ``unet``, ``deep`` or ``resnet18``.
        channels: Taken from the data.
        classes: Taken from the data.
        ndim: Taken from the data.
        heads: The maps that ``both`` and ``frozen`` predict.
        detail: Let the heads read the image at full resolution too.
        steps: The layer's iterations.
        window: The side of the box for the layer's region means.
        weights: Where ``Refine``'s weights start, by name, such as ``{sharpen: 2}``. Those named
            are learned, beside ``region``, ``mu``, ``caution`` and ``diffusion``.
        detach: Keep the layer's gradient out of the network.
        pretrained: Start ``resnet18`` from its ImageNet weights.
        network_checkpoint: A checkpoint of these recipes whose network training starts from.
        lr: The peak learning rate of a one-cycle schedule.
        refiner: ``windowed`` is ``Refine()``. ``pretrained`` is ``Refine.pretrained()``, which is
            fine-tuned, and takes no ``steps``, ``window`` or ``weights``.
        scribbles: Taken from the data.
        solver: The model of mode ``solver``.
        instances: Taken from the data.
        shape: The options of a ``ShapePrior`` that scored and predicted masks are given, such as
            ``{parts: 1, holes: 0}``.
        shape_weight: Of that prior's loss in training. The crops must hold whole objects.
    """

    def __init__(
        self,
        mode: Literal[
            "alone", "start", "edge", "both", "frozen", "solver", "clicks", "head"
        ] = "both",
        backbone: Literal["coarse", "unet", "deep", "resnet18"] = "coarse",
        channels: int = 1,
        classes: int = 1,
        ndim: int = 2,
        heads: list[str] = ["weights", "edge", "velocity"],  # noqa: B006 (never changed)
        detail: bool = False,
        steps: int = 10,
        window: int = 41,
        weights: dict[str, float] | None = None,
        detach: bool = False,
        pretrained: bool = True,
        network_checkpoint: str | None = None,
        lr: float = 5e-3,
        refiner: Literal["windowed", "pretrained"] = "windowed",
        scribbles: bool = False,
        solver: Literal["chan-vese", "gac"] = "chan-vese",
        instances: bool = False,
        shape: dict[str, Any] | None = None,
        shape_weight: float = 0.0,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.mode, self.classes, self.detach, self.lr = mode, classes, detach, lr
        self.network_checkpoint, self.scribbles, self.resumed = network_checkpoint, scribbles, False
        self.ious: dict[str, float] = {}  # of the images so far in a validation or a test
        layout = {"classes": classes, "ndim": ndim}
        network = build_backbone(backbone, channels=channels, pretrained=pretrained, **layout)
        if mode == "edge" and classes != 1:
            raise ValueError("mode 'edge' moves one contour; set data.classes to 1.")
        if instances and (mode != "clicks" or classes != 1):
            raise ValueError("data.instances needs mode 'clicks', and data.classes 1.")
        if scribbles and mode == "clicks":
            raise ValueError("mode 'clicks' learns outlines from masks; turn data.scribbles off.")
        if (shape and mode == "clicks") or (shape_weight and not shape):
            raise ValueError(
                "model.shape_weight needs model.shape, and that any mode but 'clicks'."
            )
        self.prior: Any = _prior(shape) if shape else nn.Identity()
        self.shape_weight = shape_weight
        self.model: Any
        if mode == "clicks":
            self.model = FromClicks(network, channels, classes, ndim, instances=instances)
        elif mode == "head":
            self.model = WithHead(network, channels, classes, ndim)
        elif mode == "solver":
            self.model = LearnedStart(network, solver, steps, window)
        elif mode in ("alone", "edge"):
            self.model = Alone(network) if mode == "alone" else LearnedEdges(network, steps)
        else:
            starts: dict[str, Any] = _WEIGHTS[ndim] | (weights or {})
            layer = rd.Refine(steps=steps, window=window, learn=tuple(starts), **starts)
            self.model = rd.Refined(
                network,
                in_channels=channels,
                classes=classes,
                ndim=ndim,
                heads=() if mode == "start" else heads,
                tap=("features", network.width),
                detail=detail,
                layer=rd.Refine.pretrained() if refiner == "pretrained" else layer,
            )
        network.requires_grad_(mode != "frozen")
        self.model.to(memory_format=torch.channels_last if ndim == 2 else torch.channels_last_3d)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.resumed = True

    def on_fit_start(self) -> None:
        if self.resumed:  # the checkpoint holds the network too
            return
        if self.network_checkpoint:
            stored = torch.load(self.network_checkpoint, "cpu", weights_only=True)["state_dict"]
            prefix = "model.network."
            weights = {k.removeprefix(prefix): v for k, v in stored.items() if k.startswith(prefix)}
            self.model.network.load_state_dict(weights)
        elif self.mode == "frozen":
            raise ValueError("mode 'frozen' needs a trained network; set model.network_checkpoint.")

    def forward(self, image: Tensor) -> Tensor:
        return self.model.both(image)[0]

    def loss(self, image: Tensor, mask: Tensor) -> Tensor:
        if self.mode == "clicks":
            return self.model.loss(image, mask, detach=self.detach)
        logits, own = self.model.both(image, detach=self.detach)
        misshapen = self.shape_weight and self.shape_weight * self.prior.loss(logits)
        if own is not logits:  # without a loss of its own, the network drifts out of reach
            logits, image, mask = (
                torch.cat([logits, own]),
                torch.cat([image] * 2),
                torch.cat([mask] * 2),
            )
        if self.scribbles:
            return rd.losses.scribble_loss(logits, image, mask) + misshapen
        return segmentation_loss(logits, mask) + misshapen

    def training_step(self, batch: Batch, index: int) -> Tensor:
        image, mask, _ = batch
        if self.mode == "frozen":
            self.model.network.eval()  # its batch norms are frozen too
        loss = self.loss(image, mask)
        self.log("train_loss", loss, prog_bar=True, batch_size=len(image))
        return loss

    def _from_clicks(self, image: Tensor, clicks: np.ndarray) -> Tensor:
        labels = self.model.segment(tiled(self, image, 2 * self.model.contours), clicks)
        return torch.from_numpy(labels.astype(np.int64))[None].to(image.device)

    def validation_step(self, batch: Batch, index: int) -> Tensor:
        image, mask, (name,) = batch
        instances = self.mode == "clicks" and self.model.instances
        if self.mode == "clicks":  # an image gets the same clicks each time
            truth, random = (
                mask[0].cpu().numpy(),
                np.random.default_rng(zlib.crc32(ascii(name).encode())),
            )
            labels = self._from_clicks(image, random_clicks(truth, random, instances=instances)[0])
        else:
            labels = labels_of(self.prior(self(image)))
        if instances:
            self.ious[name] = object_iou(labels[0].cpu().numpy(), truth)
        else:
            self.ious[name] = float(image_iou(labels, mask, self.classes))
        return labels

    def test_step(self, batch: Batch, index: int) -> Tensor:
        return self.validation_step(batch, index)

    def _log_mean(self, name: str) -> None:
        """Each image counts once, though the sampler repeats some to give all ranks as many."""
        ranks: list[Any] = [self.ious] * self.trainer.world_size
        if len(ranks) > 1:
            torch.distributed.all_gather_object(ranks, self.ious)
        ious, self.ious = {key: iou for rank in ranks for key, iou in rank.items()}, {}
        self.log(name, float(np.mean(list(ious.values()))), prog_bar=True, sync_dist=True)

    def on_validation_epoch_end(self) -> None:
        self._log_mean("val_iou")

    def on_test_epoch_end(self) -> None:
        self._log_mean("test_iou")

    def predict_step(self, batch: Batch, index: int) -> Tensor:
        """In mode ``clicks``, those come in place of the mask."""
        if self.mode != "clicks":
            return labels_of(self.prior(tiled(self, batch[0], self.classes)))
        clicks = batch[1][0].cpu().numpy()
        return self._from_clicks(batch[0], numbered(clicks) if self.model.instances else clicks)

    def configure_optimizers(self) -> Any:
        trained = {name: p for name, p in self.named_parameters() if p.requires_grad}
        # The layer's weights are single numbers, which the network's rate would barely move.
        scalars = [trained.pop(name) for name in list(trained) if ".raw." in name]
        cascade = [trained.pop(name) for name in list(trained) if ".cascade." in name]
        rates = [(list(trained.values()), 1.0), (scalars, 5.0), *[(cascade, 0.2)] * bool(cascade)]
        groups = [{"params": parameters} for parameters, _ in rates]
        optimizer = torch.optim.AdamW(groups, self.lr, foreach=True)
        updates = max(int(self.trainer.estimated_stepping_batches), 10)
        schedule = OneCycle(optimizer, [factor * self.lr for _, factor in rates], updates)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
