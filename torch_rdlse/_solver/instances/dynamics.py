"""The fronts of all objects, in one level set."""

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_numpy
from ..._equation.models import GivenForce
from ..._evolution.equation import Equation
from ..._shapes.topology import marked_components
from ..constants import SOLVER
from ..loop import Dynamics
from ..preprocessing.artefacts import MaskedImage
from ..preprocessing.objectness import curvature_weight, objectness
from ..preprocessing.statistics import image_statistics
from .basins import Basins, find_basins
from .constants import INSTANCES


class ObjectFronts(Dynamics):
    """Each front is confined to its seed's basin."""

    def __init__(
        self,
        masked: MaskedImage,
        seeds: np.ndarray | None,
        spacing: tuple[float, ...],
        backend: str,
    ) -> None:
        self.masked, self.seeds, self.spacing = masked, seeds, spacing
        self.equation = Equation.checked(
            GivenForce(), spacing=spacing, dt2=INSTANCES.dt2, backend=backend
        )

    def begin(self) -> Tensor:
        (image, valid), spacing = self.masked, self.spacing
        statistics = image_statistics(image, valid, spacing, even_lighting=True)
        brightness, mu = statistics.log_likelihood_ratio(), curvature_weight(statistics)
        force = 2 * objectness(statistics, spacing, local=True) - 1
        phi, problem = self.equation.pose(force.sign(), force=force, mu=mu)
        foreground = to_numpy(problem.advance(phi, INSTANCES.foreground_steps) > 0)[0, 0]
        known = np.ones_like(foreground) if valid is None else to_numpy(valid)[0, 0]
        foreground &= known
        self.basins = find_basins(foreground, brightness, self.seeds, known, spacing)

        force = _force_in_basins(self.basins, force, brightness, foreground, statistics.spreads[0])
        mu = INSTANCES.smoothing_share * mu
        phi, self.problem = self.equation.pose(force.sign(), force=force, mu=mu)
        self.backend = self.problem.mode.backend
        return phi

    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor:
        phi = self.problem.advance(phi, steps, first)
        return phi if (first + steps) % SOLVER.check_every else phi.clamp(-1, 1)

    def result(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        """Of each basin, the parts of the inside that hold its seed."""
        from skimage.measure import label

        basins, seeded = self.basins, self.basins.seeds > 0
        numbers = basins.numbers * ((to_numpy(phi)[0, 0] > 0) | seeded)
        numbers = numbers * marked_components(label(numbers), seeded)
        mask = torch.from_numpy(basins.labels[numbers]).to(phi.device)[None]
        size = phi[:, 0].abs().clamp(min=1e-3)
        return mask, size.where(mask > 0, -size)


def _force_in_basins(
    basins: Basins, force: Tensor, brightness: Tensor, foreground: np.ndarray, ground_spread: float
) -> Tensor:
    """The foreground's force, blended with a cut at each object's own level, most for dim ones."""
    count, numbers, cores = len(basins.labels), basins.numbers, basins.numbers[basins.cores]
    sizes = np.bincount(cores, minlength=count).clip(1)
    levels = np.bincount(cores, basins.brightness[basins.cores], count) / sizes
    missed = np.bincount(numbers[foreground], minlength=count) <= INSTANCES.missed_pixels
    least = INSTANCES.own_cut_weight
    weight = np.where(missed, 1, (least + 1 - levels).clip(least, 1))[numbers]
    lowest = INSTANCES.min_level + INSTANCES.min_level_per_spread * ground_spread
    cuts = INSTANCES.cut * levels.clip(lowest)
    own = (to_numpy(brightness)[0, 0] / cuts[numbers] - 1).clip(-1, 1)
    blended = weight * own + (1 - weight) * to_numpy(force)[0, 0]
    return force.new_tensor(np.where(numbers > 0, blended, -1))[None, None]
