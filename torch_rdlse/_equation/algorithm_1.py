"""Algorithm 1 of the paper: the two-step splitting method."""

import torch
from torch import Tensor

from .reaction import react
from .stencils import laplacian
from .terms import Scheme, Terms
from .upwind import walled_laplacian


def reaction_diffusion_step(phi: Tensor, terms: Terms, scheme: Scheme) -> Tensor:
    """One iteration: the forces move φ, and then diffusion smooths it."""
    if scheme.upwind and scheme.force is not None:  # both halves read it
        terms, scheme = terms._replace(speed=scheme.force(phi)), scheme._replace(force=None)
    phi = react(phi, terms, scheme)  # Eq. 18
    if scheme.upwind and terms.speed is not None and terms.speed.shape[2:].numel() > 1:
        return torch.addcmul(phi, terms.dt2, walled_laplacian(phi, terms.speed, scheme.spacing))
    return torch.addcmul(phi, terms.dt2, laplacian(phi, scheme.spacing))  # Eq. 19
