"""K competing phases: the extension that the paper's conclusion proposes."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._equation.models import ChanVese, GivenForce
from .._imaging.sampling import sample_pixels, subsample
from .._imaging.scaling import unit_range
from .._margins import labels_of, margins, one_hot
from .competition import Competition
from .equation import solver_equation
from .loop import Dynamics
from .preprocessing.artefacts import MaskedImage, joint_valid
from .preprocessing.statistics import blur_for, noise_level
from .task import Task


@dataclass(frozen=True)
class Constants:
    refit_every: int = 5  # steps between two updates of the means
    mu: float = 0.03  # the curvature's weight in a clean image
    mu_per_variance: float = 0.3  # more for the noise, in units of the least contrast
    dt2: float = 0.002
    kmeans_samples: int = 2**14


MULTIPHASE = Constants()


def _cluster(image: Tensor, valid: Tensor | None, phases: int) -> np.ndarray:
    """The phases' mean colours by k-means, darkest first."""
    from scipy.cluster.vq import kmeans

    pixels = subsample(sample_pixels(image, valid), MULTIPHASE.kmeans_samples)
    distinct = np.unique(pixels, axis=0)
    centres = distinct if len(distinct) <= phases else kmeans(pixels, phases, rng=0)[0]
    return centres[np.argsort(centres.sum(1))]


def _median(image: Tensor, sigmas: list[float]) -> Tensor:
    """Denoise. A blur would not do: between two phases it makes the values of a third."""
    from scipy.ndimage import median_filter

    sides = [1, 1, *(2 * round(sigma) + 1 for sigma in sigmas)]
    return torch.from_numpy(median_filter(image.numpy(), sides))


def _misfits(image: Tensor, means: Tensor) -> Tensor:
    """‖I − c_k‖², ``(B, K, *S)``, for means of shape ``(B, K, C)``."""
    means = means.view(*means.shape, *[1] * (image.ndim - 2))
    return torch.stack([(image - mean).square().sum(1) for mean in means.unbind(1)], 1)


class Multiphase(Dynamics):
    """K phases, each described by its mean colour."""

    def __init__(self, task: Task, images: list[MaskedImage]) -> None:
        model, numerics = task.model, task.numerics
        if model is not None and model != ChanVese(mu=getattr(model, "mu", 0.0)):
            raise ValueError("phases= takes no model, or ChanVese with only mu set.")
        if any(x.shape[2:].numel() > 1 for x in task.maps.values()):
            raise ValueError("phases= takes no maps; leave velocity out, and give mu as a number.")
        if numerics["dt2"] is None:
            numerics = numerics | {"dt2": MULTIPHASE.dt2}
        self.task, self.originals, self.mu = task, images, getattr(model, "mu", None)
        self.valid = self.whole_valid = joint_valid(images, task.device)
        equation = solver_equation(GivenForce(), task.spacing, numerics)
        self.competition = Competition(equation, self._force, MULTIPHASE.refit_every)

    def begin(self) -> Tensor:
        prepared = [self._prepare(x, self.task.start_of(k)) for k, x in enumerate(self.originals)]
        self.images, phi, mus = (
            torch.cat(parts).to(self.task.device) for parts in zip(*prepared, strict=True)
        )
        self.competition.pose(phi, mus)
        self.backend = self.competition.problem.mode.backend
        return phi

    def _prepare(self, masked: MaskedImage, labels: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """One sample's denoised image with a least contrast of 1, its φ₀ and its μ."""
        from scipy.spatial.distance import pdist

        phases, valid = self.task.phases, masked.valid
        assert phases is not None
        image = smooth = unit_range(masked.image)
        noise = noise_level(image, valid)
        for _ in range(2):
            centres = _cluster(smooth, valid, phases)
            contrast = float(pdist(centres).min()) if len(centres) > 1 else 1.0
            smooth = _median(image, blur_for(noise / contrast, self.task.spacing))
        if labels is None:
            labels = _misfits(smooth, smooth.new_tensor(centres)[None]).argmin(1)[0]
        labels = labels[None, None] * (1 if valid is None else valid)
        phi = one_hot(labels, torch.arange(phases, device=image.device)).float() * 2 - 1
        mu = MULTIPHASE.mu + MULTIPHASE.mu_per_variance * min(noise / contrast, 2) ** 2
        return smooth / contrast, phi, image.new_tensor([mu if self.mu is None else self.mu])

    def _force(self, phi: Tensor) -> Tensor:
        winning = margins(phi) > 0
        members = (winning if self.valid is None else winning & self.valid).flatten(2).float()
        counts = members.sum(2, keepdim=True)
        sums = torch.stack(
            [(members * c[:, None]).sum(2) for c in self.images.flatten(2).unbind(1)], 2
        )
        fit = -_misfits(self.images, torch.where(counts > 0, sums / counts, 1e6))
        return margins(fit).clamp(-1, 1)

    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor:
        return self.competition.advance(phi, steps, first)

    def result(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        if self.whole_valid is not None:
            phi = phi.where(self.whole_valid, -1.0)
            phi[:, :1].masked_fill_(~self.whole_valid, 1.0)
        return labels_of(phi)[:, 0], phi

    def keep(self, phi: Tensor, samples: Tensor) -> None:
        self.images = self.images[samples]
        self.valid = None if self.valid is None else self.valid[samples]
        self.competition.pose(phi, self.competition.mu[samples])
