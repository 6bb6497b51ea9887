"""Segmenting from a few painted strokes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._arrays import to_numpy
from .._equation.models import GivenForce
from .._evolution.problem import Equation
from .._shapes.topology import labels_of
from .cleaning import Scene
from .competition import Competition
from .inputs import read_image, read_label_image, read_scenes, read_spacing, read_valid
from .loop import Segmentation, solve_one
from .strokes import StrokeForce

_REFIT_EVERY, _REFITS = 25, 2
_MU, _DT2 = 0.3, 0.005


@torch.no_grad()
def segment_scribbles(
    image: Any,
    scribbles: Any,
    *,
    channel_axis: int | str | None = None,
    init: Any = None,
    roi: Any = None,
    spacing: _checks.Spacing = None,
    max_steps: int = 500,
    callback: Callable[[Segmentation], Any] | None = None,
    callback_every: int = 1,
    backend: str = "auto",
) -> Segmentation:
    """Give each pixel of an image or volume the label of one of a few strokes.

    A label's front is pushed by the density of its colours, and by how few edges lie between a
    pixel and its strokes. In a volume, strokes on a few slices are enough.

    Args:
        image: As for :func:`segment`, like ``channel_axis``.
        scribbles: Integers of the image's spatial shape: 0 is unmarked, and each positive number a
            label. The background needs a label too.
        init: The last result, or its ``mask``, to update after more strokes.
        roi: As for :func:`segment_batch`, like the other options. Outside it the mask is 0.

    Returns:
        ``mask`` holds the labels, and a marked pixel keeps its own. ``phi`` is ``(K, *S)``, one
        level set for each label, in rising order.

    Example:
        >>> import numpy as np, skimage.data, torch_rdlse as rd
        >>> strokes = np.zeros((303, 384), int)
        >>> strokes[125, 35:55], strokes[160, 10:370] = 2, 1
        >>> mask = rd.segment_scribbles(skimage.data.coins(), strokes).mask
        >>> int(mask[115, 45]), int(mask[90, 45])
        (2, 1)
    """
    pixels = read_image(image, channel_axis)[None]
    marks = read_label_image("scribbles", scribbles, pixels)
    lengths = read_spacing(spacing, pixels.ndim - 2)
    (scene,) = read_scenes(pixels, roi, lengths)
    if scene.valid is not None:  # what looks like padding counts where it has a stroke
        allowed = read_valid(pixels, roi)
        marked = marks > 0 if allowed is None else (marks > 0) & allowed
        if (marked & ~scene.valid).any():
            scene = scene._replace(valid=allowed)
    names = marks[marks > 0 if scene.valid is None else (marks > 0) & scene.valid[0, 0]].unique()
    if len(names) < 2:
        found = f"only the label {int(names[0])}" if len(names) else "no strokes"
        raise ValueError(
            f"scribbles has {found}{'' if roi is None else ' within roi'}; mark the object with "
            "one positive number and the background with another."
        )
    names = names.view(1, -1, *[1] * marks.ndim)
    last = init.mask if isinstance(init, Segmentation) else init
    regions = None if last is None else read_label_image("init", last, pixels) == names
    fronts = _Fronts(scene, marks == names, lengths, backend)

    def result(phi: Tensor) -> tuple[Tensor, Tensor]:
        phi = fronts.pinned(phi)
        mask = names.flatten()[labels_of(phi).long()]
        phi = torch.cat([-phi, phi], 1) if phi.shape[1] == 1 else phi
        if scene.valid is not None:
            mask, phi = mask.where(scene.valid, marks), phi.where(scene.valid, -1.0)
        return mask[0, 0], phi[0]

    return solve_one(
        fronts.begin(regions), fronts, result, image, max_steps, callback, callback_every
    )


class _Fronts:
    """The ``Dynamics`` of the labels. Two of them need only one level set."""

    def __init__(
        self, scene: Scene, strokes: Tensor, spacing: tuple[float, ...], backend: str
    ) -> None:
        self.strokes, self.valid = strokes, scene.valid
        self.evidence = StrokeForce(
            scene, strokes if self.valid is None else strokes & self.valid, spacing
        )
        equation = Equation.checked(GivenForce(), spacing=spacing, dt2=_DT2, backend=backend)
        self.competition = Competition(equation, self._force, _REFIT_EVERY)

    def _own(self, field: Tensor) -> Tensor:
        return field[:, 1:] if field.shape[1] == 2 else field

    def begin(self, regions: Tensor | None) -> Tensor:
        if regions is not None:  # a new stroke takes its pixels from their last label
            regions = torch.where(self.strokes.any(1, keepdim=True), self.strokes, regions)
        self.force = self._own(self.evidence.fit(regions))
        phi = self.force.sign() if regions is None else self._own(2.0 * regions - 1)
        self.refits = 0  # posing asks for the force, which is still fresh
        self.competition.pose(phi, phi.new_tensor([_MU]))
        self.refits = _REFITS
        self.backend = self.competition.problem.backend
        return phi

    def _force(self, phi: Tensor) -> Tensor:
        if self.refits:
            self.refits -= 1
            self.force = self._own(self.evidence.fit(self._held(phi)))
        return self.force

    def _held(self, phi: Tensor) -> Tensor:
        """Each label's parts that hold one of its strokes."""
        from scipy.ndimage import label

        labels, regions = to_numpy(labels_of(self.pinned(phi)))[0, 0], []
        known = True if self.valid is None else to_numpy(self.valid)[0, 0]
        for index, strokes in enumerate(to_numpy(self.strokes[0])):
            parts, count = label((labels == index) & known)
            held = np.zeros(count + 1, bool)
            held[parts[strokes]], held[0] = True, False
            regions.append(held[parts])
        return torch.tensor(np.stack(regions), device=phi.device)[None]

    def pinned(self, phi: Tensor) -> Tensor:
        marked, signs = self.strokes.any(1, keepdim=True), self._own(2.0 * self.strokes - 1)
        return torch.where(marked & (phi * signs <= 0), signs, phi)

    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor:
        # Within ±1 the Dirac stays open, so that a new force can still move a front.
        phi = self.competition.advance(phi, steps, first)
        return phi if (first + steps) % _REFIT_EVERY else phi.clamp(-1, 1)

    def keep(self, phi: Tensor, samples: Tensor) -> None:
        """There is only one sample."""
