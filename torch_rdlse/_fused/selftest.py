"""A first-use comparison of a device's kernels with the torch backend."""

import torch

from .._equation.algorithm_1 import reaction_diffusion_step
from .._equation.terms import Scheme, Terms
from .timeline import Timeline

_STEPS = 2


def agrees(device: torch.device) -> bool:
    wave = torch.arange(2 * 5 * 37, dtype=torch.float32, device="cpu").view(2, 1, 5, 37)
    phi, weight = wave.sin(), wave.new_full((2, 1, 1, 1), 0.1)
    # The terms of the default Chan-Vese, so that the commonest kernel is the one compiled here.
    terms = dict.fromkeys(("dt1", "dt2", "curvature"), weight)
    terms |= {"image": (wave / 7).cos(), "lambda1": 9 * weight, "lambda2": 7 * weight}
    scheme = Scheme((1.0, 1.0), "lorentz", True, 1.0)
    timeline = Timeline(phi.to(device), {name: t.to(device) for name, t in terms.items()}, scheme)
    result, states, sums = timeline.forward(_STEPS, True)

    expected = phi.requires_grad_()
    for _ in range(_STEPS):
        expected = reaction_diffusion_step(expected, Terms(**terms), scheme)
    pairs = [(result, expected)]
    if device.type != "cpu":  # on the CPU, the adjoint's compile time would delay every solver
        grad = timeline.backward(result, _STEPS, states, sums, ())[0]
        pairs.append((grad, torch.autograd.grad(expected, phi, expected)[0]))
    return all(torch.allclose(ours.cpu(), theirs, atol=1e-4) for ours, theirs in pairs)
