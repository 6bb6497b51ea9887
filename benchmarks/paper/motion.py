"""Figs. 1, 4, 5 and 6. Each experiment returns its figure and its table."""

import math
import time
from typing import Any

import matplotlib.pyplot as plt
import torch

import torch_rdlse as rd
from torch_rdlse import viz

from .setup import SHAPE, evolve, finish

Result = tuple[Any, list[list[Any]]]
_SCHEMES = ("rd", "reinit", "none")


def _diffusion_rate(variant: int, slopes: torch.Tensor) -> torch.Tensor:
    """r(|∇φ|), from one step on ramps: all that a ramp gains in its lower half is its flux."""
    ramps = slopes.double().view(-1, 1, 1, 1) * torch.arange(12)
    rival = rd.regularizers.GDRLSE(variant, alpha=1.0)
    gain = rd.RDLSE(rd.Motion(), 1, dt1=0.1, scheme="paper", regularizer=rival)(ramps) - ramps
    return gain[:, 0, 0, :6].sum(1) / (0.1 * slopes)


def rates_and_diracs() -> Result:
    """Fig. 1"""
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    slope, level = torch.linspace(0.02, 3, 300), torch.linspace(-3, 3, 301)
    for variant in (1, 2, 3):
        left.plot(slope, _diffusion_rate(variant, slope), label=f"GDRLSE{variant}")
    for kind in ("cosine", "lorentz"):  # a unit force changes φ by the gate
        model = rd.Force(lambda phi, image: torch.ones_like(phi), gate=kind)
        change = (
            rd.RDLSE(model, 1, dt1=1.0, dt2=0.0, scheme="paper")(level.view(1, 1, 1, -1)) - level
        )
        right.plot(level, change.flatten(), label=kind)
    left.set(ylim=(-1.5, 1.1), xlabel="|∇φ|", title="diffusion rate")
    right.set(xlabel="φ", title="Dirac")
    left.legend()
    right.legend()
    return figure, []


def interior_boundary() -> Result:
    """Fig. 4"""
    radius = 100 - rd.disk(SHAPE, radius=100)
    image = finish(0.3 + 0.4 * ((radius > 10) & (radius < 22)), 0)
    states = evolve(rd.GAC(-0.5), "rd", 28 - radius, image, 3000, frames=6)
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    viz.plot_contours(image, states[-1], start=states[0], ax=left)
    viz.plot_profile(list(states), ax=right).set(yscale="symlog", title="middle row of φ")
    regions = {"hole": radius < 7, "ring": (radius - 16).abs() < 3, "outside": radius > 25}
    rows: list[list[Any]] = [["region", "φ at the start", "φ after 3000 steps"]]
    for name, region in regions.items():
        values = states[0, 0, 0][region], states[-1, 0, 0][region]
        rows.append([name, *(f"{x.mean():.2f} ± {x.std():.2f}" for x in values)])
    return figure, rows


def _timed(model: Any, method: str, start: torch.Tensor, steps: int) -> tuple[torch.Tensor, str]:
    began = time.process_time()
    states = evolve(model, method, start, None, steps, frames=4, dt2=0.1, backend="torch")
    return states, f"{time.process_time() - began:.2f}"


def shrinking_circle() -> Result:
    """Fig. 5"""
    figure = plt.figure(figsize=(9, 5), layout="constrained")
    rows: list[list[Any]] = [["", "radius (exact: 20)", "largest second difference", "CPU seconds"]]
    for column, method in enumerate(_SCHEMES, 1):
        states, seconds = _timed(rd.Motion(-1), method, rd.disk((100, 100), (50, 50), 30), 100)
        phi = states[-1, 0, 0]
        viz.plot_phi(phi, ax=figure.add_subplot(2, 3, column, projection="3d")).set_title(method)
        viz.plot_profile(list(states), ax=figure.add_subplot(2, 3, column + 3))
        radius = float(rd.losses.contour_length(states[-1])) / (2 * math.pi)
        rows.append([method, f"{radius:.2f}", f"{phi.diff(n=2).abs().max():.2f}", seconds])
    return figure, rows


def dumbbell_start() -> torch.Tensor:
    """Two balls of radius 12, joined by a bar of radius 5."""
    shape = (32, 32, 72)
    bar = rd.disk(shape[:2], radius=5)[..., None].minimum(20 - (torch.arange(72) - 35.5).abs())
    return bar.maximum(rd.disk(shape, (15.5, 15.5, 15), 12)).maximum(
        rd.disk(shape, (15.5, 15.5, 56), 12)
    )


def dumbbell() -> Result:
    """Fig. 6"""
    from scipy.ndimage import label

    figure = plt.figure(figsize=(10, 5), layout="constrained")
    rows: list[list[Any]] = [["", "pieces after 0, 40, 80, 120, 160 steps", "CPU seconds"]]
    for row, method in enumerate(_SCHEMES):
        states, seconds = _timed(rd.Motion(curvature=1), method, dumbbell_start(), 160)
        for column, phi in enumerate(states, 1):
            ax = viz.plot_surface(
                phi, ax=figure.add_subplot(3, 5, 5 * row + column, projection="3d")
            )
            ax.set_title(f"{method}, {40 * (column - 1)}", fontsize=9)
            ax.set_axis_off()
        rows.append([method, ", ".join(str(label(phi[0, 0] > 0)[1]) for phi in states), seconds])
    return figure, rows
