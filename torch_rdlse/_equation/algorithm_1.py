"""Algorithm 1 of the paper: the two-step splitting method."""

import torch
from torch import Tensor

from .reaction import react
from .stencils import laplacian
from .terms import Scheme, Terms


def reaction_diffusion_step(phi: Tensor, terms: Terms, scheme: Scheme) -> Tensor:
    """One iteration: the forces move φ, and then diffusion smooths it."""
    phi = react(phi, terms, scheme)  # Eq. 18
    return torch.addcmul(phi, terms.dt2, laplacian(phi, scheme.spacing))  # Eq. 19
