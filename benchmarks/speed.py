"""Speed against peers, side by side on two threads: python -m benchmarks.speed [SECTION ...]."""

import argparse
import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from skimage.segmentation import chan_vese
from torch import Tensor

import torch_rdlse as rd

from .support.common import race, table, table_row, verdict
from .support.peers import compiled, sliced_chan_vese
from .support.resources import first_call, peak_fields, saved_fields
from .support.scenes import disk_and_box

MODELS = {
    "Motion": rd.Motion(-0.5, 0.5),
    "EdgeBased": rd.EdgeBased(),
    "GAC": rd.GAC(),
    "ChanVese": rd.ChanVese(),
    "ChanVese, window 15": rd.ChanVese(window=15),
    "ChanVese, window 63": rd.ChanVese(window=63),
}
Rows = Iterator[list[Any]]


def scene(batch: int, size: int, ndim: int) -> tuple[Tensor, Tensor]:
    """φ₀ and the image."""
    image, _, start = disk_and_box(size, ndim=ndim)
    repeat = (batch, 1, *[1] * ndim)
    return torch.tensor(start * 2.0 - 1).float().repeat(repeat), torch.tensor(image).repeat(repeat)


def step_inputs(model: Any, image: Tensor) -> dict[str, Tensor]:
    """What a step reads. An edge indicator is given, so that only the steps are timed."""
    if isinstance(model, rd.GAC | rd.EdgeBased):
        slopes = torch.gradient(100 * image, dim=tuple(range(2, image.ndim)))
        return {"edge": 1 / (1 + torch.stack(slopes).square().sum(0))}
    return {"image": image}


def label(field: Tensor) -> str:
    return f"{len(field)}×{field.shape[-1]}{'²' if field.ndim == 4 else '³'}"


def _rates(phi: Tensor, runs: dict[str, tuple[int, Callable[[], Any]]]) -> dict[str, float]:
    """Million pixel-steps a second, from each runner and its number of steps."""
    times = race({name: run for name, (_, run) in runs.items()}, rounds=3, seconds=1)
    return {name: phi.numel() * steps / times[name] / 1e6 for name, (steps, _) in runs.items()}


def _runner(model: Any, steps: int, backend: str, *inputs: Any, **named: Any) -> tuple[int, Any]:
    layer = rd.RDLSE(model, steps, backend="torch" if backend == "compiled" else backend)
    return steps, partial(compiled(layer) if backend == "compiled" else layer, *inputs, **named)


def _scikit_image(phi: Tensor, image: Tensor, steps: int) -> None:
    for start, picture in zip(phi[:, 0].numpy(), image[:, 0].numpy(), strict=True):
        chan_vese(picture, max_num_iter=steps, tol=0, init_level_set=start)


def chan_vese_peers() -> Rows:
    yield ["Mpixel-steps/s", "fused", "scikit-image", "ratio", "torch", "slices", "ratio"]
    for (phi, image), target in ((scene(8, 256, 2), 50), (scene(1, 512, 2), 40)):
        rates = _rates(
            phi,
            {
                "fused": _runner(rd.ChanVese(), 200, "fused", phi, image),
                "skimage": (20, partial(_scikit_image, phi, image, 20)),
                "torch": _runner(rd.ChanVese(), 20, "torch", phi, image),
                "slices": (20, partial(sliced_chan_vese, phi, image, 20)),
            },
        )
        fused, skimage, eager, slices = rates.values()
        against = f"{fused:.0f}", f"{skimage:.1f}", verdict(fused / skimage, target)
        yield [label(phi), *against, f"{eager:.0f}", f"{slices:.0f}", verdict(eager / slices, 1)]


def models() -> Rows:
    yield ["Mpixel-steps/s", "size", "fused", "torch", "compiled", "ratio to the better"]
    for (phi, image), (name, model) in itertools.product(
        (scene(8, 256, 2), scene(1, 128, 3)), MODELS.items()
    ):
        inputs = step_inputs(model, image)
        steps = {"fused": 20 if "window" in name else 50, "torch": 2, "compiled": 10}
        runs = {backend: _runner(model, n, backend, phi, **inputs) for backend, n in steps.items()}
        fused, *others = rates = list(_rates(phi, runs).values())
        ratio = verdict(fused / max(others), 5 if "window" in name else 8)
        yield [name, label(phi), *(f"{rate:.0f}" for rate in rates), ratio]


def _differentiate(run: Callable[..., Tensor], phi: Tensor, image: Tensor) -> None:
    start = phi.clone().requires_grad_()
    torch.autograd.grad(run(start, image), start, image)


def gradients() -> Rows:
    yield [
        "ms, 50 steps",
        "fused",
        "compiled",
        "slices",
        "fused forward",
        "saved a step",
        "400 steps",
    ]
    for phi, image in (scene(8, 256, 2), scene(1, 96, 3)):
        fused = rd.RDLSE(rd.ChanVese(), 50, backend="fused")
        runs = {
            "fused": fused,
            "compiled": compiled(rd.RDLSE(rd.ChanVese(), 50, backend="torch")),
            "slices": partial(sliced_chan_vese, steps=50),
        }
        runners = {name: partial(_differentiate, run, phi, image) for name, run in runs.items()}  # type: ignore[arg-type]
        ours, inductor, slices, forward = race(
            {**runners, "forward": partial(fused, phi, image)}, rounds=2, seconds=2
        ).values()
        yield [
            label(phi),
            f"{1e3 * ours:.0f}",
            f"{1e3 * inductor:.0f}: {verdict(inductor / ours, 4)}",
            f"{1e3 * slices:.0f}: {verdict(slices / ours, 15)}",
            f"{1e3 * forward:.0f}: {verdict(ours / forward, 3, at_most=True)}",
            f"{saved_fields(fused, phi, image) / 50:.2f} fields",
            f"{saved_fields(rd.RDLSE(rd.ChanVese(), 400), phi, image):.0f} fields",
        ]


def resources() -> Rows:
    yield ["", "measured"]
    for name in ("ChanVese()", "GAC()", "ChanVese(window=15)"):
        peaks = (f"{peak_fields(name, steps):.2f}" for steps in (4, 40))
        yield [
            f"{name}: peak fields beyond the inputs at 256³, 4 and 40 steps (≤ 6)",
            ", ".join(peaks),
        ]
    small, large = scene(1, 512, 2), scene(1, round(512 * math.sqrt(10)), 2)
    layer = rd.RDLSE(rd.ChanVese(), 100)
    times = race({"small": partial(layer, *small), "large": partial(layer, *large)}, rounds=3)
    growth = times["large"] / large[0].numel() / (times["small"] / small[0].numel())
    yield ["Time per pixel at ten times 512²", verdict(growth, 2, at_most=True)]
    cold, warm = first_call()
    yield ["First call, cold cache (≤ 15 s) and warm (≤ 1 s)", f"{cold:.1f} s, {warm:.2f} s"]


def main() -> None:
    sections = {f.__name__: f for f in (chan_vese_peers, models, gradients, resources)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}")
    torch.set_num_threads(2)
    for name in parser.parse_args().sections or sections:
        rows = sections[name]()
        print(table(next(rows), []), end="")
        for row in rows:
            print(table_row(row), end="", flush=True)
        print()


if __name__ == "__main__":
    main()
