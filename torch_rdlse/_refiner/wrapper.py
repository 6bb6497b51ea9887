"""A user's network with learned heads and the :class:`Refine` layer behind it."""

import os
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import _checks
from .._runtime.mode import mode_of
from .._runtime.sizes import for_any_size
from .._shapes.prior.layer import ShapePrior, checked_prior
from .constants import REFINER
from .grids import Grid, resize
from .guide import read_guide
from .layer import Refine

_LEARNED = ("region", "mu", "caution", "diffusion")
_hooking = threading.Lock()


class Refined(nn.Module):
    """Wraps a segmentation network, which stays as it is under the name ``network``.

    Small heads predict the layer's maps. They start neutral, so that the wrapper is useful before
    training.

    Args:
        network: Returns logits, or a dict with them under ``"out"`` or ``"logits"``, as the models
            of torchvision and of transformers do.
        in_channels: The image's channels.
        classes: The logits' channels.
        ndim: 2 or 3.
        heads: Any of ``"weights"``, ``"edge"``, ``"velocity"`` and ``"features"``.
        tap: The name and channel count of a submodule whose output the heads read, such as
            ``("classifier.3", 512)`` for torchvision's ``fcn_resnet50``.
        detail: Whether the heads also read the image and the logits, at full resolution. That
            costs more, and pays where boundaries are not steps in intensity. Without a ``tap``,
            they always do.
        layer: The default is a :class:`Refine` that learns ``region``, ``mu``, ``caution`` and
            ``diffusion``. ``Refine.pretrained()`` is the better start.
        prior: A shape that the refined logits are then given.

    Raises:
        ValueError: If ``ndim`` is not 2 or 3, or a head is unknown.
        AttributeError: If the network has no submodule of the name in ``tap``.

    References:
        As for :class:`Refine`.

    Example:
        >>> import torch, torch_rdlse as rd
        >>> model = rd.Refined(torch.nn.Conv2d(3, 2, 4, stride=4), in_channels=3, classes=2)
        >>> model(torch.rand(1, 3, 32, 32)).shape
        torch.Size([1, 2, 32, 32])
    """

    def __init__(
        self,
        network: nn.Module,
        *,
        in_channels: int,
        classes: int,
        ndim: int = 2,
        heads: Sequence[str] = ("weights", "edge", "velocity"),
        tap: tuple[str, int] | None = None,
        detail: bool = False,
        layer: Refine | None = None,
        prior: ShapePrior | None = None,
    ) -> None:
        super().__init__()
        _checks.choice("ndim", ndim, (2, 3))
        outputs = {
            "weights": {"region": 1, "speed": classes, "bias": classes},
            "edge": {"edge": 1},
            "velocity": {"velocity": ndim},
            "features": {"features": in_channels},
        }
        self._widths: dict[str, int] = {}
        for head in (heads,) if isinstance(heads, str) else heads:
            _checks.choice("A name in heads", head, tuple(outputs))
            self._widths |= outputs[head]
        self._expected = (in_channels, classes, ndim)
        self._tap = tap[0] if tap and self._widths else None
        self.network = network
        self.layer = Refine(learn=_LEARNED) if layer is None else layer
        self.prior, self.heads = checked_prior(prior), nn.ModuleDict()
        if not self._widths:
            return
        conv = nn.Conv2d if ndim == 2 else nn.Conv3d
        if tap:
            network.get_submodule(tap[0])  # fails here, by name, if there is none
        if detail or not tap:
            self.heads["detail"] = conv(in_channels + classes, REFINER.hidden, 3, padding=1)
        if detail and tap:
            self.heads["context"] = conv(tap[1], REFINER.hidden, 1)
        self.heads["maps"] = conv(
            tap[1] if tap and not detail else REFINER.hidden, sum(self._widths.values()), 1
        )
        for parameter in self.heads["maps"].parameters():
            nn.init.zeros_(parameter)

    def load_network(self, weights: Mapping[str, Tensor] | str | os.PathLike[str]) -> None:
        """Load the bare network's ``state_dict``, or a file that holds it.

        Raises:
            RuntimeError: If its keys or shapes are not the network's.
        """
        if not isinstance(weights, Mapping):
            weights = torch.load(weights, map_location="cpu", weights_only=True)
        self.network.load_state_dict(weights)  # type: ignore[arg-type]

    def forward(self, image: Tensor, *, roi: Tensor | None = None) -> Any:
        """Run the network, and refine its logits.

        Args:
            image: ``(B, C, *S)``.
            roi: As for :meth:`Refine.forward`.

        Returns:
            Logits ``(B, K, *S)``. If the network gives a dict, so does this, with the refined
            logits in their place, and the network's own under ``"unrefined"``.

        Raises:
            ValueError: If the channels, classes or axes are not those that it was built with.
            TypeError: If the network returns no logits.
        """
        output, tapped = self._run_network(image)
        refined = self._shaped(self._refine(_logits(output), image, tapped, roi))
        if isinstance(output, Mapping):
            key = _key(output)
            return {**output, key: refined, "unrefined": output[key]}
        return refined

    def both(
        self, image: Tensor, *, detach: bool = False, roi: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Run the network and the layer, for a loss on each.

        Args:
            image: ``(B, C, *S)``.
            detach: Let no gradient pass from the layer or the heads into the network.
            roi: As for :meth:`Refine.forward`.

        Returns:
            The refined logits and the network's own, both ``(B, K, *S)``.

        Raises:
            ValueError: As for :meth:`forward`.
        """
        output, tapped = self._run_network(image)
        logits = _logits(output)
        own = self._resize(logits.clamp(min=REFINER.min_logit), image)
        if detach:
            logits, tapped = logits.detach(), [features.detach() for features in tapped]
        return self._shaped(self._refine(logits, image, tapped, roi)), own

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state if "prior" in state["_modules"] else {"prior": None} | state)

    def _shaped(self, logits: Tensor) -> Tensor:
        return logits if self.prior is None else self.prior(logits)

    def _resize(self, field: Tensor, image: Tensor) -> Tensor:
        return resize(field, image, align_corners=self.layer.align_corners)

    def _run_network(self, image: Tensor) -> tuple[Any, list[Tensor]]:
        tapped: list[Tensor] = []
        if self._tap is None:
            return self.network(image), tapped
        # The hook lives for one call, so that the network can still be copied and used alone.
        # Other threads' calls pass through it too, and so do DataParallel's replicas.
        caller = _thread()

        def keep(module: nn.Module, inputs: Any, features: Tensor) -> None:
            if _thread() == caller:
                tapped.append(features)

        with _hook(self.network.get_submodule(self._tap), keep):
            output = self.network(image)
        if not tapped:
            raise RuntimeError(
                f"The network did not call its tap {self._tap!r} in this thread. Name a submodule "
                "that it calls, and put DataParallel around Refined, not within it."
            )
        return output, tapped

    def _refine(
        self, logits: Tensor, image: Tensor, tapped: list[Tensor], roi: Tensor | None
    ) -> Tensor:
        found = (image.shape[1], logits.shape[1], image.ndim - 2)
        if found != self._expected:
            raise ValueError(
                f"(in_channels, classes, ndim) is {found} here, but Refined was built with "
                f"{self._expected}; build it with these."
            )
        if not self._widths:
            return self.layer(logits, image, roi=roi)
        hidden = self._detail(logits, image, tapped, roi) if "detail" in self.heads else tapped[-1]
        parts = _pointwise(self.heads["maps"], hidden).split(list(self._widths.values()), 1)
        maps = dict(zip(self._widths, parts, strict=True))
        for name, raw in maps.items():
            if name == "region":
                maps[name] = 2 * self.layer._weight(name) * torch.sigmoid(raw)
            elif name == "edge":
                maps[name] = torch.sigmoid(raw + REFINER.edge_offset)
            elif name == "features":
                maps[name] = self._resize(raw, image) + self._guide(image, roi)
            else:
                maps[name] = getattr(REFINER, f"{name}_unit") * raw
        return self.layer(logits, image, roi=roi, **maps)

    def _detail(
        self, logits: Tensor, image: Tensor, tapped: list[Tensor], roi: Tensor | None
    ) -> Tensor:
        alone = logits.shape[1] == 1 or self.layer.multilabel
        scores = logits if alone else logits.log_softmax(1)
        scores = self._resize(scores.clamp(min=REFINER.min_logit), image)
        inputs = torch.cat([self._guide(image, roi).to(scores.dtype), torch.tanh(scores / 4)], 1)
        hidden = self.heads["detail"](inputs)
        if tapped:
            hidden = hidden + self._resize(self.heads["context"](tapped[-1]), image)
        return F.silu(hidden)

    def _guide(self, image: Tensor, roi: Tensor | None) -> Tensor:
        grid = Grid(image[:, :1].to(_checks.working_dtype(image)), mode_of(image))
        with for_any_size(image):
            return read_guide(image, None, roi, grid, as_is=self.layer.as_is).scaled().pixels


def _thread() -> int:
    return 0 if torch.compiler.is_compiling() else threading.get_ident()


def _hook(module: nn.Module, function: Any) -> Any:
    if torch.compiler.is_compiling():
        return module.register_forward_hook(function)
    with _hooking:  # torch numbers its hooks with a counter that is not atomic
        return module.register_forward_hook(function)


def _pointwise(conv: Any, field: Tensor) -> Tensor:
    """A 1×1 convolution as a matrix product, which is faster with so few outputs."""
    field = field.transpose(0, 1)
    product = torch.addmm(conv.bias[:, None], conv.weight.flatten(1), field.flatten(1))
    return product.unflatten(1, field.shape[1:]).transpose(0, 1)


def _key(output: Mapping[str, Any]) -> str:
    return "out" if "out" in output else "logits"


def _logits(output: Any) -> Tensor:
    logits = output.get(_key(output)) if isinstance(output, Mapping) else output
    if not isinstance(logits, Tensor):
        raise TypeError(
            'The network must return logits, or a dict with them under "out" or "logits"; '
            f"got {type(output).__name__}. Wrap it in a module that picks them out."
        )
    return logits
