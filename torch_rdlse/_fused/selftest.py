"""First-use comparisons of the evolution's kernels with the torch backend, on small problems."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._equation.algorithm_1 import reaction_diffusion_step
from .._equation.terms import Scheme, Terms
from .._runtime import fallback
from .._runtime.mode import uses_triton
from .timeline import WEIGHTS, Timeline

_STEPS = 2
_SHAPES = {2: (21, 37), 3: (5, 7, 11)}  # they fill no patch, and take several blocks
_RANGES = {"dt1": (0.05, 0.1), "dt2": (0.01, 0.03), "edge": (0.2, 0.9), "curvature": (0.1, 0.5)}


class Kind(NamedTuple):
    """All that decides which kernels a call launches, in values that a compiler can hold."""

    ndim: int
    double: bool
    gate: str
    scheme: str
    isotropic: bool
    well: bool
    windowed: bool
    terms: tuple[tuple[str, int], ...]  # each with its channels, or 0 if it is uniform
    wanted: tuple[str, ...]  # the inputs that need gradients

    @staticmethod
    def of(phi: Tensor, terms: Terms, scheme: Scheme) -> "Kind":
        present = {name: x for name, x in zip(terms._fields, terms) if x is not None}  # noqa: B905
        channels = [
            (name, 0 if name in WEIGHTS and x.shape[2:].numel() == 1 else int(x.shape[1]))
            for name, x in present.items()
        ]
        inputs = ({"phi": phi} | present).items() if torch.is_grad_enabled() else ()
        return Kind(
            phi.ndim - 2,
            phi.dtype == torch.float64,
            scheme.gate,
            "upwind" if scheme.upwind else "stable" if scheme.stable else "paper",
            all([h == scheme.spacing[0] for h in scheme.spacing]),  # noqa: C419
            scheme.well > 0,
            len(scheme.window) > 0,
            tuple(channels),
            tuple([name for name, x in inputs if x.requires_grad]),
        )

    def name(self) -> str:
        flags = {"anisotropic": not self.isotropic, "well": self.well, "window": self.windowed}
        words = [f"{self.ndim}D", f"float{64 if self.double else 32}", self.scheme, self.gate]
        words += [word for word, is_set in flags.items() if is_set]
        words += [f"{name}[{count}]" if count else name for name, count in self.terms[2:]]
        gradients = f" with gradients of {', '.join(self.wanted)}" if self.wanted else ""
        return f"the evolution ({' '.join(words)}){gradients}"


# The default Chan-Vese, so that the commonest kernel is the one compiled here. It has no gradients,
# since the adjoint's compile time would delay every solver.
_TERMS = ("dt1", 0), ("dt2", 0), ("curvature", 0), ("image", 1), ("lambda1", 0), ("lambda2", 0)
_FOR_THE_CPU = Kind(2, False, "lorentz", "stable", True, False, False, _TERMS, ())


def _inputs(kind: Kind) -> dict[str, Tensor]:
    generator, shape = torch.Generator().manual_seed(0), _SHAPES[kind.ndim]
    dtype = torch.float64 if kind.double else torch.float32
    inputs = {}
    for name, channels in (("phi", 1), *kind.terms):
        size = (2, channels, *shape) if channels else (2, 1, *[1] * kind.ndim)
        low, high = _RANGES.get(name, (0.5, 1.5) if "lambda" in name else (-1.0, 1.0))
        values = torch.rand(size, generator=generator, dtype=dtype, device="cpu")
        inputs[name] = low + (high - low) * values
    return inputs


def _close(ours: Tensor, theirs: Tensor) -> bool:
    return torch.allclose(ours.cpu(), theirs, atol=1e-4)


def agrees(kind: Kind, device: torch.device) -> bool:
    scheme = Scheme(
        spacing=(1.0,) * kind.ndim if kind.isotropic else (1.0, 1.3, 1.6)[: kind.ndim],
        gate=kind.gate,
        stable=kind.scheme != "paper",
        eps=0.5,
        well=0.5 * kind.well,
        window=(2,) * kind.ndim * kind.windowed,
        upwind=kind.scheme == "upwind",
    )
    terms = _inputs(kind)
    phi, wanted = terms.pop("phi"), [name for name in kind.wanted if name != "phi"]
    timeline = Timeline(phi.to(device), {name: x.to(device) for name, x in terms.items()}, scheme)
    result, *saved = timeline.forward(_STEPS, True)

    leaves = [x.requires_grad_() for x in (phi, *(terms[name] for name in wanted))]
    for _ in range(_STEPS):
        phi = reaction_diffusion_step(phi, Terms(**terms), scheme)
    if not kind.wanted:
        return _close(result, phi)
    grad, *grads = timeline.backward(result, _STEPS, saved[0], saved[1], wanted)
    expected, *of_terms = torch.autograd.grad(phi, leaves, phi)
    # A uniform term's gradient is a sum over all pixels, so the terms' bound is relative.
    return _close(result, phi) and _close(grad, expected) and fallback.agree(grads, of_terms)


def device_obstacle(name: str, verify: bool) -> str:
    """Why no kernel can serve a device, or "". If they are to ``verify``, the CPU's are tried."""
    device = torch.device(name)
    if not verify:
        return fallback.missing(device)
    if name != "cpu" or uses_triton(device):  # a GPU's are tried kind by kind
        return fallback.obstacle(device)
    return fallback.obstacle(device, "", partial(agrees, _FOR_THE_CPU, device))


def kind_obstacle(name: str, *fields: Any) -> str:
    """Why the kernels of the :class:`Kind` with these fields cannot serve a GPU, or ""."""
    kind, device = Kind(*fields), torch.device(name)
    return fallback.obstacle(device, kind.name(), partial(agrees, kind, device))


# What torch.compiler.assume_constant_result does, without its second-long import of the compiler.
for _function in (device_obstacle, kind_obstacle):
    _function._dynamo_marked_constant = True  # type: ignore[union-attr]
