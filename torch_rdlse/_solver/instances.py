"""One label for each object, also where objects touch."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._arrays import to_numpy
from .._equation.models import GivenForce
from .._evolution.problem import Equation
from .cleaning import Scene
from .inputs import read_image, read_scenes, read_spacing
from .likeness import objectness, smoothing_for
from .loop import Segmentation, solve_one
from .seeds import read_seeds
from .stopping import CHECK_EVERY
from .survey import survey
from .territories import divide

_DT2 = 0.005
_FIRST_STEPS = 20  # of the foreground as a whole, before it is divided
_SPECK = 3  # pixels

# Chosen on the train and val splits of nuclei (docs/benchmarks.md).
_CUT, _OWN_SAY = 0.44, 0.3  # of an object's level; and the weight of that cut for a bright object
_DIMMEST, _CLUTTER = 0.05, 1.5  # the lowest level is this, plus these spreads of the ground
_SMOOTHING = 0.6  # of the whole foreground's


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
    a front moves by the local contrast, and by the brightness around its own seed. Fronts
    cannot leave their territories, so they never merge, and one level set serves them all.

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
        found = survey(scene.image, scene.valid, spacing, even_out=True)
        likeness, force = found.likeness(), 2 * objectness(found, spacing, local=True) - 1
        equation = Equation.checked(GivenForce(), spacing=spacing, dt2=_DT2, backend=backend)
        mu = smoothing_for(found)
        phi, problem = equation.pose(force.sign(), force=force, mu=mu)
        foreground = to_numpy(problem.advance(phi, _FIRST_STEPS) > 0)[0, 0]
        known = np.ones_like(foreground) if scene.valid is None else to_numpy(scene.valid)[0, 0]
        foreground &= known
        self.land = land = divide(foreground, likeness, seeds, known, spacing)

        # Each object is also cut at its own level, which counts the more the dimmer the object is.
        count, cores = len(land.names), land.numbers[land.cores]
        sizes = np.bincount(cores, minlength=count).clip(1)
        levels = np.bincount(cores, land.brightness[land.cores], count) / sizes
        missed = np.bincount(land.numbers[foreground], minlength=count) <= _SPECK
        say = np.where(missed, 1, (_OWN_SAY + 1 - levels).clip(_OWN_SAY, 1))[land.numbers]
        cuts = _CUT * levels.clip(_DIMMEST + _CLUTTER * found.spreads[0])
        own = (to_numpy(likeness)[0, 0] / cuts[land.numbers] - 1).clip(-1, 1)
        own = say * own + (1 - say) * to_numpy(force)[0, 0]
        force = force.new_tensor(np.where(land.numbers > 0, own, -1))[None, None]
        self.start, self.problem = equation.pose(force.sign(), force=force, mu=_SMOOTHING * mu)
        self.backend = self.problem.backend

    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor:
        phi = self.problem.advance(phi, steps, first)
        return phi if (first + steps) % CHECK_EVERY else phi.clamp(-1, 1)

    def keep(self, phi: Tensor, samples: Tensor) -> None:
        """There is only one sample."""

    def result(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        """Of each territory, the parts of the inside that hold its seed."""
        from skimage.measure import label

        names, seeds, numbers, *_ = self.land
        labels = numbers * ((to_numpy(phi)[0, 0] > 0) | (seeds > 0))
        parts, count = label(labels, return_num=True)
        held = np.zeros(count + 1, bool)
        held[parts[seeds > 0]] = True
        mask = torch.from_numpy(names[labels * held[parts]]).to(phi.device)
        size = phi[0, 0].abs().clamp(min=1e-3)
        return mask, size.where(mask > 0, -size)
