"""The network, the layer and their loss, as a LightningModule."""

from typing import Any, Literal

import lightning as L
import torch
from torch import Tensor, nn
from torchmetrics.functional.classification import multiclass_jaccard_index

import torch_rdlse as rd

from .backbones import build_backbone
from .fields import resize
from .inference import tiled
from .loss import segmentation_loss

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


class Alone(nn.Module):
    """The network with nothing behind it."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def both(self, image: Tensor, *, detach: bool = False) -> tuple[Tensor, Tensor]:
        logits = resize(self.network(image), image)
        return logits, logits


class LearnedEdges(Alone):
    """A contour that shrinks from the image's frame onto the edges that the network predicts."""

    def __init__(self, network: nn.Module, steps: int) -> None:
        super().__init__(network)
        self.layer = rd.RDLSE(rd.GAC(balloon=-0.7), steps)

    def both(self, image: Tensor, *, detach: bool = False) -> tuple[Tensor, Tensor]:
        """The result as logits, and the logits of "the contour stops here"."""
        stop = super().both(image)[0].float()
        shape = image.shape[2:]
        start = rd.box(shape, [1] * len(shape), [size - 1 for size in shape]).sign().to(stop)
        edge = torch.sigmoid(-(stop.detach() if detach else stop))
        return 4 * self.layer(start.expand_as(stop), edge=edge), stop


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
        backbone: ``coarse`` (stride 8; 4 in 3D), ``unet`` or ``resnet18``.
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
            trained on, and takes no ``steps``, ``window`` or ``weights``.
        scribbles: Taken from the data.
    """

    def __init__(
        self,
        mode: Literal["alone", "start", "edge", "both", "frozen"] = "both",
        backbone: Literal["coarse", "unet", "resnet18"] = "coarse",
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
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.mode, self.classes, self.detach, self.lr = mode, classes, detach, lr
        self.network_checkpoint, self.scribbles, self.resumed = network_checkpoint, scribbles, False
        layout = {"classes": classes, "ndim": ndim}
        network = build_backbone(backbone, channels=channels, pretrained=pretrained, **layout)
        if mode == "edge" and classes != 1:
            raise ValueError("mode 'edge' moves one contour; set data.classes to 1.")
        self.model: Any
        if mode in ("alone", "edge"):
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
        logits, own = self.model.both(image, detach=self.detach)
        if own is not logits:  # without a loss of its own, the network drifts out of reach
            logits, image, mask = (
                torch.cat([logits, own]),
                torch.cat([image] * 2),
                torch.cat([mask] * 2),
            )
        if self.scribbles:
            return rd.losses.scribble_loss(logits, image, mask)
        return segmentation_loss(logits, mask)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        image, mask, _ = batch
        if self.mode == "frozen":
            self.model.network.eval()  # its batch norms are frozen too
        loss = self.loss(image, mask)
        self.log("train_loss", loss, prog_bar=True, batch_size=len(image))
        return loss

    def _score(self, batch: Batch, name: str) -> Tensor:
        labels = labels_of(self(batch[0]))
        iou = image_iou(labels, batch[1], self.classes)
        self.log(name, iou, prog_bar=True, batch_size=1, sync_dist=True)
        return labels

    def validation_step(self, batch: Batch, index: int) -> Tensor:
        return self._score(batch, "val_iou")

    def test_step(self, batch: Batch, index: int) -> Tensor:
        return self._score(batch, "test_iou")

    def predict_step(self, batch: Batch, index: int) -> Tensor:
        return labels_of(tiled(self, batch[0], self.classes))

    def configure_optimizers(self) -> Any:
        trained = {name: p for name, p in self.named_parameters() if p.requires_grad}
        # The layer's weights are single numbers, which the network's rate would barely move.
        scalars = [trained.pop(name) for name in list(trained) if ".raw." in name]
        gates = [trained.pop(name) for name in list(trained) if ".cascade." in name]
        rates = [(list(trained.values()), 1.0), (scalars, 5.0), *[(gates, 0.2)] * bool(gates)]
        groups = [{"params": parameters} for parameters, _ in rates]
        optimizer = torch.optim.AdamW(groups, self.lr, foreach=True)
        updates = max(int(self.trainer.estimated_stepping_batches), 10)
        schedule = OneCycle(optimizer, [factor * self.lr for _, factor in rates], updates)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
