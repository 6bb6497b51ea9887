"""K competing phases: the extension that the paper's conclusion proposes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._equation.competition import best_rival
from .._equation.models import ChanVese, GivenForce, Model
from .._evidence.scaling import unit_range
from .cleaning import Scene
from .competition import Competition
from .equation import solver_equation
from .survey import blur_for, noise_level, sample_pixels

_REFIT = 5  # steps between two updates of the means
_MU, _MU_PER_NOISE, _DT2 = 0.03, 0.3, 0.002


def _cluster(image: Tensor, valid: Tensor | None, phases: int) -> np.ndarray:
    """The phases' mean colours by k-means, darkest first."""
    from scipy.cluster.vq import kmeans

    pixels = sample_pixels(image, valid)
    pixels = pixels[:: len(pixels) // 2**14 + 1 | 1]
    distinct = np.unique(pixels, axis=0)
    centres = distinct if len(distinct) <= phases else kmeans(pixels, phases, rng=0)[0]
    return centres[np.argsort(centres.sum(1))]


def _median(image: Tensor, sigmas: list[float]) -> Tensor:
    """Denoise. A blur would not do: between two phases it makes the values of a third."""
    from scipy.ndimage import median_filter

    sides = [1, 1, *(2 * round(sigma) + 1 for sigma in sigmas)]
    return torch.from_numpy(median_filter(image.cpu().numpy(), sides)).to(image.device)


def _misfits(image: Tensor, means: Tensor) -> Tensor:
    """‖I − c_k‖², ``(B, K, *S)``, for means of shape ``(B, K, C)``."""
    means = means.view(*means.shape, *[1] * (image.ndim - 2))
    return torch.stack([(image - mean).square().sum(1) for mean in means.unbind(1)], 1)


class Multiphase:
    """The ``Dynamics`` of K phases, each described by its mean colour."""

    def __init__(
        self, model: Model | None, spacing: tuple[float, ...], phases: int, **options: Any
    ) -> None:
        if model is not None and model != ChanVese(mu=getattr(model, "mu", 0.0)):
            raise ValueError("phases= takes no model, or ChanVese with only mu set.")
        self.mu, self.spacing, self.phases = getattr(model, "mu", None), spacing, phases
        if options["dt2"] is None:
            options["dt2"] = _DT2
        equation = solver_equation(GivenForce(), spacing, options)
        self.competition = Competition(equation, self._force, _REFIT)

    def begin(self, scenes: list[Scene], starts: list[Tensor] | None) -> Tensor:
        """Take in the images, and return φ₀."""
        prepared = [
            self._prepare(scene, None if starts is None else starts[index])
            for index, scene in enumerate(scenes)
        ]
        self.images, phi, mus = (torch.cat(parts) for parts in zip(*prepared, strict=True))
        self.valid = Scene.valid_of(scenes)
        self.competition.pose(phi, mus)
        self.backend = self.competition.problem.backend
        return phi

    def _prepare(self, scene: Scene, labels: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        from scipy.spatial.distance import pdist

        image = smooth = unit_range(scene.image)
        noise = noise_level(image, scene.valid)
        for _ in range(2):
            centres = _cluster(smooth, scene.valid, self.phases)
            contrast = float(pdist(centres).min()) if len(centres) > 1 else 1.0
            smooth = _median(image, blur_for(noise / contrast, self.spacing))
        if labels is None:
            labels = _misfits(smooth, smooth.new_tensor(centres)[None]).argmin(1)[0]
        classes = torch.arange(self.phases, device=image.device).view(-1, *[1] * labels.ndim)
        labels = labels.to(image.device) * (1 if scene.valid is None else scene.valid[0, 0])
        phi = (labels == classes).float() * 2 - 1
        mu = _MU + _MU_PER_NOISE * min(noise / contrast, 2) ** 2 if self.mu is None else self.mu
        return smooth / contrast, phi[None], image.new_tensor([mu])

    def _force(self, phi: Tensor) -> Tensor:
        winning = phi > best_rival(phi)
        members = (winning if self.valid is None else winning & self.valid).flatten(2).float()
        counts = members.sum(2, keepdim=True)
        sums = torch.stack(
            [(members * c[:, None]).sum(2) for c in self.images.flatten(2).unbind(1)], 2
        )
        fit = -_misfits(self.images, torch.where(counts > 0, sums / counts, 1e6))
        return (fit - best_rival(fit)).clamp(-1, 1)

    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor:
        return self.competition.advance(phi, steps, first)

    def keep(self, phi: Tensor, samples: Tensor) -> None:
        self.images = self.images[samples]
        self.valid = None if self.valid is None else self.valid[samples]
        self.competition.pose(phi, self.competition.mu[samples])


def read_labels(labels: Tensor, shape: tuple[int, ...], phases: int) -> Tensor:
    """Check a start for ``phases`` phases."""
    whole = tuple(labels.shape) == shape and not labels.is_floating_point()
    if not whole or not 0 <= labels.long().min() <= labels.long().max() < phases:
        raise ValueError(
            f"With phases={phases}, init must be integer labels from 0 to {phases - 1} "
            f"of shape {shape}."
        )
    return labels.long()
