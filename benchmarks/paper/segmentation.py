"""Figs. 2 and 7 to 13, and Table II."""

import time
from typing import Any

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import torch_rdlse as rd
from torch_rdlse import viz

from .motion import Result
from .setup import METHODS, SHAPE, evolve, finish, jaccard, objects, weak_edge

DRAWS = 50
_STEPS, _FRAMES = 600, 30


def _grid(rows: int, columns: int) -> tuple[Any, Any]:
    size = (1.8 * columns, 1.9 * rows)
    return plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)


def _chan_vese(mu: float) -> rd.ChanVese:
    return rd.ChanVese(mu=mu * 255**2)


def weak_edges() -> Result:
    """Figs. 2, 7, 8 and 9"""
    grey, mask = weak_edge()
    image, start = finish(grey, 0.0002), rd.disk(SHAPE, radius=8) > 0
    models = {
        "Lorentz Dirac": rd.EdgeBased(1, 3.5, "lorentz"),
        "cosine Dirac": rd.EdgeBased(1, 3.5, "cosine"),
        "GAC": rd.GAC(0.5),
    }
    figure, axes = _grid(len(models), len(METHODS))
    rows: list[list[Any]] = [["Jaccard: best, and after 3000 steps", *METHODS]]
    for (name, model), line in zip(models.items(), axes, strict=True):
        rows.append([name])
        line[0].set_ylabel(name)
        for method, ax in zip(METHODS, line, strict=True):
            states = evolve(model, method, start, image, 3000, frames=100)
            scores = jaccard(states, mask).flatten()
            viz.plot_contours(image, states[-1], start=start, ax=ax).set_title(method)
            rows[-1].append(f"{scores.max():.2f}, {scores[-1]:.2f}")
    return figure, rows


def noisy_chan_vese() -> Result:
    """Figs. 10 and 11"""
    grey, mask = objects()
    image = finish(grey, 0.02)
    starts = {
        "outside": rd.disk(SHAPE, (50, 8), 5),
        "around": rd.box(SHAPE, (3, 3), (61, 61)),
        "across": rd.disk(SHAPE, (24, 28), 14),
        "inside": rd.disk(SHAPE, (17, 17), 4),
        "checkerboard": rd.checkerboard(SHAPE),
    }
    cases = [(0.5, method, "across") for method in METHODS] + [(0.001, "rd", s) for s in starts]
    figure, axes = _grid(2, 5)
    rows: list[list[Any]] = [["μ / 255²", "method", "start", "Jaccard after 1000 steps"]]
    for (mu, method, name), ax in zip(cases, axes.flat, strict=True):
        phi = evolve(_chan_vese(mu), method, starts[name] > 0, image, 1000)[-1]
        viz.plot_contours(image, phi, start=starts[name], ax=ax).set_title(f"{method}, {name}")
        rows.append([mu, method, name, f"{float(jaccard(phi, mask, either_phase=True)):.2f}"])
    return figure, rows


def _trial(
    model: Any, method: str, variance: float, draws: int, steps: int, **options: Any
) -> Tensor:
    """The mean Jaccard index at each frame."""
    regional = isinstance(model, rd.ChanVese)
    grey, mask = objects() if regional else weak_edge()
    start = rd.disk(SHAPE, (24, 28), 14) if regional else rd.disk(SHAPE, radius=22)
    image = finish(grey, variance, draws=draws if variance else 1, seed=options.pop("seed", 0))
    states = evolve(
        model, method, start > 0, image, steps, dt2=0.01 if regional else 0.001, **options
    )
    return jaccard(states, mask, either_phase=regional).flatten(1).mean(1)


def _noise_cases() -> dict[str, list[tuple[float, Any]]]:
    levels = (0, 0.001, 0.005)
    return {
        "Lorentz Dirac": [(v, rd.EdgeBased(1, -0.05, "lorentz")) for v in levels],
        "cosine Dirac": [(v, rd.EdgeBased(1, -0.05, "cosine")) for v in levels],
        "GAC": [(v, rd.GAC(-nu)) for v, nu in zip(levels, (0.05, 0.2, 0.5), strict=True)],
        "Chan-Vese": [(v, _chan_vese(0.1)) for v in (0, 0.01, 0.05)],
    }


def _stop(model: Any, method: str, variance: float) -> int:
    """All that is tuned: the first step within 0.005 of the best score, on other draws."""
    scores = _trial(model, method, variance, 3, _STEPS, frames=_FRAMES, seed=1)[1:]
    return (int((scores >= scores.max() - 0.005).nonzero()[0]) + 1) * _STEPS // _FRAMES


def noise_and_time() -> Result:
    """Figs. 12 and 13, and Table II"""
    figure, axes = plt.subplots(1, 4, figsize=(11, 3), layout="constrained", sharey=True)
    rows: list[list[Any]] = [["Jaccard (steps, CPU ms)", "variance", *METHODS]]
    for (name, cases), ax in zip(_noise_cases().items(), axes, strict=True):
        scores = torch.zeros(len(cases), len(METHODS))
        for level, (variance, model) in enumerate(cases):
            rows.append([name, variance])
            for index, method in enumerate(METHODS):
                steps = _stop(model, method, variance)
                scores[level, index] = _trial(model, method, variance, DRAWS, steps)[-1]
                began = time.process_time()
                _trial(model, method, variance, 1, steps, backend="torch")
                spent = 1e3 * (time.process_time() - began)
                rows[-1].append(f"{scores[level, index]:.3f} ({steps}, {spent:.0f})")
        ax.plot([str(variance) for variance, _ in cases], scores, "o-", label=METHODS)
        ax.set(title=name, xlabel="noise variance")
    axes[0].set_ylabel("Jaccard")
    axes[0].legend()
    return figure, rows
