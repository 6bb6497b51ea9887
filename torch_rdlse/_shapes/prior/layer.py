"""The module, and its loss."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ... import _checks
from ..._arrays import to_numpy, uploaded
from ..._runtime.mode import mode_of, on_host
from ..._runtime.threads import mapped
from ..segmentation import Segmentation
from .constants import PRIOR
from .declaration import Limits, by_class, chains, checked_enclosures, of_class
from .results import Scores


def _margin(lost_by: Tensor, least: Tensor | float) -> Tensor:
    """By which an overruled pixel wins. It rises with its former score, even at the ``least``."""
    chance = F.softplus(lost_by)
    return torch.maximum(chance + PRIOR.barely, least + chance / 2)


class ShapePrior(nn.Module):
    """Gives the masks of logits the shape that you declare, and overrules as little as it can.

    Overruling a pixel costs the square of the margin by which it was won. So two parts are joined
    where a bridge costs less than dropping one, a handle is cut where it is weakest, and a ring is
    closed along its likeliest path. Logits that have the shape come back as they are. A bridge
    counts as wide as its part, and for more the longer it is or the less certain that part is;
    else false islands would be tied on by lines.

    A class is connected across corners, and its holes across faces. The background goes on beyond
    the image. Any class may be absent. The search runs on the host, and cannot be exported.

    Args:
        parts: The most parts of each class but 0, or a dict by class. None is any number.
        holes: Likewise, the most holes. In 3D those are handles and cavities.
        smallest: Likewise, the least area or volume of a part, a hole or a cavity, in the units of
            ``spacing``.
        encloses: ``{2: 3}`` makes class 2 one closed ring or shell about class 3, if that is
            present. That hole is not counted. ``{1: 2, 2: 3}`` nests three.
        spacing: The pixel size along each axis, for ``smallest``.

    Raises:
        ValueError: If a limit is negative, or the declaration cannot hold.
        TypeError: If a limit or a class is not a whole number.

    References:
        :ref:`Han et al. <han>`, for simple points.

    Example:
        >>> import torch_rdlse as rd
        >>> logits = rd.disk((32, 32), radius=9)[None, None].clone()
        >>> logits[..., 2, 2], logits[..., 16, 16] = 1, -1
        >>> shaped = rd.ShapePrior(parts=1, holes=0)(logits)
        >>> int(((shaped > 0) != (logits > 0)).sum())
        2
    """

    def __init__(
        self,
        *,
        parts: int | Mapping[int, int | None] | None = None,
        holes: int | Mapping[int, int | None] | None = None,
        smallest: float | Mapping[int, float] = 0,
        encloses: Mapping[int, int] | None = None,
        spacing: _checks.Spacing = None,
    ) -> None:
        super().__init__()
        self.parts = by_class("parts", parts, whole=True)
        self.holes = by_class("holes", holes, whole=True)
        self.smallest = by_class("smallest", smallest, whole=False)
        self.encloses, self.spacing = checked_enclosures(encloses, self.parts), spacing
        self._joined = "repaired"

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_joined": "none"} | state)  # a stored one keeps its results

    def extra_repr(self) -> str:
        names = "parts", "holes", "smallest", "encloses", "spacing"
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    def _named(self) -> list[int]:
        dicts = [x for x in (self.parts, self.holes, self.smallest) if isinstance(x, dict)]
        return [label for x in (*dicts, self.encloses, self.encloses.values()) for label in x]

    def _labels(self, scores: Scores, joined: Any) -> np.ndarray:
        """For one sample. ``joined`` is that of a ``Labelling``."""
        from .classes import Labelling
        from .label_maps import within_limits

        planes, labels, names = scores[:3]
        size = math.prod(_checks.spacing(self.spacing, labels.ndim)) * (1 + 1e-9)
        limits = [
            Limits(
                of_class(self.parts, name, math.inf),
                of_class(self.holes, name, math.inf),
                math.ceil(of_class(self.smallest, name, 0) / size),
            )
            for name in names
        ]
        labels = labels.astype(np.min_scalar_type(len(names)))
        rings = [list(map(names.index, x)) for x in chains(self.encloses)]
        if planes.ndim == labels.ndim:
            return within_limits(labels, planes, limits, rings)
        labelling = Labelling(planes, labels, limits, joined=joined)
        labelling.bring_within_limits(rings)
        return labelling.labels

    def _overruled(self, logits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The samples and the flat places of the pixels that change, and their new classes."""
        classes = max(logits.shape[1], 2)
        if stray := [label for label in self._named() if not 0 < label < classes]:
            raise ValueError(
                f"The declaration names class {stray[0]}, and the logits have classes 0 to "
                f"{classes - 1}; their channels are on axis 1."
            )
        values = to_numpy(logits)

        def changes(index: int) -> np.ndarray:
            scores = Scores.of_logits(values[index], torch.finfo(logits.dtype).min)
            labels = self._labels(scores, self._joined)
            places = np.flatnonzero(labels != scores.labels)
            return np.stack([np.full_like(places, index), places, labels.ravel()[places]])

        found = [np.empty((3, 0), np.int64), *mapped(changes, range(len(values)))]
        samples, flat, winners = uploaded(np.concatenate(found, 1), logits.device)
        return samples, flat, winners

    def _found(self, logits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        _checks.batch("logits", logits)
        if not logits.is_floating_point():
            raise TypeError(f"logits is {logits.dtype}; for a mask, pass mask * 6.0 - 3.0.")
        refusal = "ShapePrior runs on the host, and cannot be captured; call it after."
        return on_host(mode_of(logits), self._overruled, refusal)(logits)

    def forward(self, logits: Tensor) -> Tensor:
        """Give each sample the shape.

        Args:
            logits: ``(B, K, *S)``. K = 1 is binary, and its class is 1; K > 1 is softmax classes.
                A logit of −inf, or the lowest float, keeps a class other than 0 from that pixel,
                unless a ring cannot do without it.

        Returns:
            Logits of that shape and dtype. Where a pixel is overruled, the new class wins by less
            the more it had lost by, so a gradient reaches it. All other logits stay.

        Raises:
            ValueError: If they hold NaN or +inf, or lack a class that is declared.
            TypeError: If they are not floats.
            RuntimeError: If it is exported or captured.
        """
        samples, places, winners = self._found(logits)
        if len(places) == 0:
            return logits.clone()
        flat, limits = logits.flatten(2), torch.finfo(logits.dtype)
        own = flat[samples, :, places].clamp(min=limits.min / 4)
        if logits.shape[1] == 1:
            signs, channels = 2 * winners.to(own.dtype) - 1, torch.zeros_like(winners)
            lifted = signs * _margin(signs * own[:, 0], PRIOR.least_logit)
        else:
            best, channels = own.amax(1), winners
            least = PRIOR.least_logit * (1 + best.abs() / 2)
            margin = _margin(own.gather(1, winners[:, None])[:, 0] - best, least)
            lifted = best + (margin + 2 * limits.eps * best.detach().abs())
        return flat.index_put((samples, channels, places), lifted.to(flat.dtype)).view(logits.shape)

    def loss(self, logits: Tensor) -> Tensor:
        """What has to be overruled, so that a network can learn the shape. It needs no masks.

        Args:
            logits: As for :meth:`forward`, of whole images. A crop may cut a part in two.

        Returns:
            A scalar, the cross-entropy of the overruled pixels against their new classes, divided
            by the number of all pixels. It is 0 for logits that have the shape.

        Raises:
            ValueError: As for :meth:`forward`.
        """
        samples, places, winners = self._found(logits)
        own = logits.flatten(2)[samples, :, places].to(_checks.working_dtype(logits))
        own = F.pad(own, (1, 0)) if logits.shape[1] == 1 else own
        losses = -own.log_softmax(1).gather(1, winners[:, None]).nan_to_num(neginf=0.0)
        return losses.sum() / max(logits[:, 0].numel(), 1)

    def impose(self, result: Segmentation[Any]) -> Segmentation[Any]:
        """Give the result of a solver, or of :func:`refine_mask`, the shape.

        Its labels are the classes, whatever their values, and its φ is the confidence. Where one φ
        serves all labels, as from :func:`refine_mask`, each gains only from the background, and the
        cost follows the pixels. Pieces that would touch only at a corner are joined across it.

        Args:
            result: Of one image or volume.

        Returns:
            A new result of the same kind.

        Raises:
            ValueError: If it is that of a batch.
        """
        if np.ndim(result.steps):
            raise ValueError("This is the result of a batch; call the prior on its phi[:, None].")
        mask, phi = to_numpy(result.mask), to_numpy(result.phi)
        scores = Scores.of_result(mask, phi, self._named())
        found = scores.as_result(self._labels(scores, "all"), mask, phi)
        if isinstance(result.mask, Tensor):
            found = tuple(uploaded(x, result.mask.device) for x in found)
        return dataclasses.replace(result, mask=found[0], phi=found[1])


def checked_prior(prior: Any) -> ShapePrior | None:
    if prior is not None and not isinstance(prior, ShapePrior):
        raise TypeError(f"prior must be a ShapePrior; got {type(prior).__name__}.")
    return prior
