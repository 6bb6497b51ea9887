"""One label for each object, also where objects touch."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._arrays import to_numpy
from .._equation.models import GivenForce
from .._equation.stencils import gaussian_blur
from .._evolution.problem import Equation
from .cleaning import Scene
from .inputs import read_image, read_scenes, read_spacing
from .likeness import objectness
from .loop import Segmentation, solve_one
from .seeds import Q, find_seeds, read_seeds
from .stopping import CHECK_EVERY
from .survey import survey

_DT2 = 0.005


@torch.no_grad()
def segment_instances(
    image: Any,
    seeds: Any = None,
    *,
    channel_axis: int | str | None = None,
    roi: Any = None,
    spacing: _checks.Spacing = None,
    max_steps: int = 100,
    callback: Callable[[Segmentation], Any] | None = None,
    callback_every: int = 1,
    backend: str = "auto",
) -> Segmentation:
    """Give each object of an image or volume a label of its own.

    Each seed gets a territory, which ends at the necks and dark seams between objects. Within it,
    a front moves by that object's own brightness. Fronts cannot leave their territories, so they
    never merge, and one level set serves them all.

    Args:
        image: As for :func:`segment`, like ``channel_axis``.
        seeds: A label image, or points ``[(row, column), ...]``, which get the labels 1, 2, ...
            Objects with no seed are left out. By default the seeds are found.
        roi: As for :func:`segment_batch`, like the other options.

    Returns:
        ``mask`` is 0 for background, and a seed's label for its object. ``phi`` is positive
        within any object.

    Example:
        >>> import torch, torch_rdlse as rd
        >>> left, right = (rd.disk((40, 60), (20, x), 12) > 0 for x in (19, 40))
        >>> int(rd.segment_instances(left | right).mask.max())
        2
    """
    pixels = read_image(image, channel_axis)[None]
    marks = None if seeds is None else read_seeds(seeds, pixels)
    lengths = read_spacing(spacing, pixels.ndim - 2)
    (scene,) = read_scenes(pixels, roi, lengths)
    fronts = _Fronts(scene, marks, lengths, backend)
    return solve_one(
        fronts.start, fronts, fronts.result, image, max_steps, callback, callback_every
    )


class _Fronts:
    """The ``Dynamics`` of all the objects."""

    def __init__(
        self, scene: Scene, seeds: np.ndarray | None, spacing: tuple[float, ...], backend: str
    ) -> None:
        from scipy import ndimage
        from skimage.segmentation import watershed

        found = survey(scene.image, scene.valid, spacing, even_out=True)
        likeness, objects = found.likeness(), objectness(found, spacing, local=True)
        known = (
            np.ones(likeness.shape[2:], bool)
            if scene.valid is None
            else to_numpy(scene.valid)[0, 0]
        )
        equation = Equation.checked(GivenForce(), spacing=spacing, dt2=_DT2, backend=backend)
        mu = 0.03 + min(sum(found.spreads), Q["mu"]) + 0.3 * min(found.noise, 2) ** 2

        def smooth(field: Tensor, sigma: float) -> np.ndarray:
            return to_numpy(gaussian_blur(field, [sigma / h for h in spacing]))[0, 0]

        force = 2 * objects - 1
        phi, problem = equation.pose(force.sign(), force=force, mu=mu)
        foreground = to_numpy(problem.advance(phi, 20) > 0)[0, 0] & known
        depth = ndimage.distance_transform_edt(foreground, spacing).astype(np.float32)
        depth, bright = (
            smooth(torch.from_numpy(depth)[None, None], Q["smooth"]),
            smooth(likeness, Q["ws"]),
        )
        if seeds is None:
            seeds = find_seeds(depth * foreground * np.maximum(bright, 0.05) ** Q["bright"])
        seeds = seeds * known
        self.names = np.union1d(0, seeds[seeds > 0])
        self.seeds = np.searchsorted(self.names, seeds).astype(np.int32)
        height = Q["wd"] * np.log1p(depth) + Q["wb"] * bright
        gap = ndimage.distance_transform_edt(~(foreground | (seeds > 0)), spacing)
        self.territories = watershed(
            -height,
            self.seeds,
            mask=known & (gap <= Q["reach"]) | known & (bright > 0.15),
            compactness=Q.get("comp", 0),
        )

        # Each object's level is the mean of its foreground, or of its seed if that is too dim.
        values = to_numpy(likeness)[0, 0]
        weights = (foreground + 1e-3 * (self.seeds > 0)).ravel()
        sums = [
            np.bincount(self.territories.ravel(), weights * x, len(self.names))
            for x in (1, bright.ravel())
        ]
        level = np.maximum(
            sums[1] / np.maximum(sums[0], 1e-9), Q["floor"] + 2 * found.spreads[0] * Q["q"]
        )
        cut = Q["cut"] + Q["spread"] * (found.spreads[0] - found.spreads[1])
        own = values / (level[self.territories] * cut) - 1
        own = Q["core"] * to_numpy(force)[0, 0] + (1 - Q["core"]) * own.clip(-1, 1)
        own = np.where(
            sums[0][self.territories] > 3,
            own,
            (values / (level[self.territories] * cut) - 1).clip(-1, 1),
        )
        own = np.where(self.territories > 0, own, -1)
        force = likeness.new_tensor(own)[None, None]
        self.start, self.problem = equation.pose(force.sign(), force=force, mu=mu)
        self.backend = self.problem.backend

    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor:
        phi = self.problem.advance(phi, steps, first)
        return phi if (first + steps) % CHECK_EVERY else phi.clamp(-1, 1)

    def keep(self, phi: Tensor, samples: Tensor) -> None:
        """There is only one sample."""

    def result(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        """Of each territory, the parts of the inside that hold its seed."""
        from skimage.measure import label

        labels = self.territories * ((to_numpy(phi)[0, 0] > 0) | (self.seeds > 0))
        parts, count = label(labels, return_num=True)
        held = np.zeros(count + 1, bool)
        held[parts[self.seeds > 0]] = True
        mask = torch.from_numpy(self.names[labels * held[parts]]).to(phi.device)
        size = phi[0, 0].abs().clamp(min=1e-3)
        return mask, size.where(mask > 0, -size)
