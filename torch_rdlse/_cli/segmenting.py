"""What ``rdlse segment`` does with a batch of images."""

import dataclasses
import sys
from argparse import Namespace
from typing import Any

import numpy as np
from torch import Tensor

from .. import GAC, EdgeBased, Segmentation, segment_batch, segment_instances, segment_scribbles
from .._arrays import to_numpy
from .._io.maps import as_edge, as_speed
from .arguments import MAPS, MODEL_FLAGS, MODELS
from .items import Item, Outcome, given, outcomes, regions, stack, still
from .strokes import StrokeCoding

_MAX_FILM = 100


def _check_modes(arguments: Namespace) -> None:
    """Scribbles and instances have a force of their own."""
    common = ("model", *MODEL_FLAGS, *MAPS, "phases", "box", "keep_topology", "track")
    for mode, foreign in (("scribbles", (*common, "seed", "instances")), ("instances", common)):
        used = [name for name in foreign if getattr(arguments, name) not in (None, False)]
        if getattr(arguments, mode) and used:
            raise ValueError(f"--{used[0].replace('_', '-')} does not go with --{mode}; drop one.")
    if arguments.speed and arguments.balloon is not None:
        raise ValueError("--speed is the balloon as a map; drop --balloon.")
    if (maps := given(arguments, MAPS)) and (arguments.phases or arguments.model == "chan-vese"):
        raise ValueError(
            f"--{next(iter(maps))} is for --model gac or edge-based, with no --phases."
        )
    if arguments.ignore is not None and not (arguments.init or arguments.scribbles):
        print("warning: --ignore has no effect without --init or --scribbles.", file=sys.stderr)


class Segmenting:
    def __init__(self, arguments: Namespace) -> None:
        self.arguments, weights = arguments, given(arguments, MODEL_FLAGS)
        _check_modes(arguments)
        self.model = None
        if (maps := given(arguments, MAPS)) or arguments.model or weights:
            name = arguments.model or ("gac" if maps else "chan-vese")
            known = {field.name for field in dataclasses.fields(MODELS[name])}
            if foreign := sorted(set(weights) - known):
                raise ValueError(f"--{foreign[0]} is no option of {name}; choose another --model.")
            if arguments.seed and "balloon" in known:
                weights.setdefault("balloon", -MODELS[name]().balloon)
            self.model = MODELS[name](**weights)

    def prepare(self, flag: str, values: np.ndarray) -> np.ndarray:
        """A companion file's values, as this command uses them."""
        if flag in MAPS:
            if len(values) > 1:
                raise ValueError(f"it has {len(values)} channels; --{flag} takes one.")
            return as_edge(values) if flag == "edge" else as_speed(values)
        if flag == "init" and self.arguments.ignore is not None and not self.arguments.scribbles:
            return np.where(values == self.arguments.ignore, 0, values)
        return values

    def __call__(self, items: list[Item], progress: bool) -> list[Outcome]:
        starts = [
            item.companions["init"].max(0)
            if "init" in item.companions
            else self.arguments.box or self.arguments.seed
            for item in items
        ]
        if self.arguments.scribbles or self.arguments.instances:
            return [self._label(item, start) for item, start in zip(items, starts, strict=True)]
        return self._solve(items, self.model, None if starts[0] is None else starts, progress)

    def follow(self, item: Item, last: Outcome) -> Outcome:
        """A frame, from the last one's result; or afresh, if that lost the objects."""
        mask, model = last.result.mask, self.model
        if isinstance(model, GAC | EdgeBased):  # a balloon would carry what is past an edge away
            model = GAC(0.0, sigma=model.sigma, threshold=model.threshold)
        if mask.any():
            (outcome,) = self._solve([item], model, [mask], False)
            found = outcome.result.mask
            swapped = mask.dtype == bool and abs(found.mean() - mask.mean()) > 0.4
            if found.any() and not swapped:
                return outcome
        return self([item], False)[0]

    def _label(self, item: Item, start: Any) -> Outcome:
        arguments, film = self.arguments, []
        image = stack([item.picture.pixels], arguments.device)[0]
        strokes = item.companions["scribbles"].max(0) if arguments.scribbles else None
        coding = (
            StrokeCoding(None, 0) if strokes is None else StrokeCoding.of(strokes, arguments.ignore)
        )

        def record(state: Segmentation[Tensor]) -> None:
            film.append(still(coding.decode(state.mask)[None])[0])

        options = {
            "channel_axis": 0,
            "roi": regions([item], arguments.device),
            "spacing": item.picture.spacing,
            "max_steps": arguments.max_steps,
            "callback": record if arguments.gif else None,
            "callback_every": 5,
            "backend": arguments.backend,
        }
        if strokes is None:
            result = segment_instances(image, start, **options)
        else:
            start = None if start is None else coding.encode(start)
            result = segment_scribbles(image, coding.encode(strokes), init=start, **options)
        mask, phi = to_numpy(coding.decode(result.mask)), to_numpy(result.phi)
        found = Segmentation(mask, phi, int(result.steps), bool(result.converged), result.backend)
        return Outcome(found, film, labelled=True)

    def _maps(self, items: list[Item]) -> dict[str, Any]:
        names = {"edge": "edge", "speed": "balloon"}
        return {
            names[flag]: stack([item.companions[flag] for item in items], self.arguments.device)
            for flag in given(self.arguments, MAPS)
        }

    def _solve(self, items: list[Item], model: Any, starts: Any, progress: bool) -> list[Outcome]:
        arguments, film, stride = self.arguments, [], 2

        def record(state: Segmentation) -> None:
            nonlocal stride
            if to_numpy(state.steps).max() % stride == 0:
                film.append(still(state.mask))
            if len(film) > _MAX_FILM:
                del film[::2]
                stride *= 2

        batch = segment_batch(
            stack([item.picture.pixels for item in items], arguments.device),
            model,
            init=starts,
            roi=regions(items, arguments.device),
            **self._maps(items),
            spacing=items[0].picture.spacing,
            phases=arguments.phases,
            keep_topology=arguments.keep_topology,
            max_steps=arguments.max_steps,
            callback=record if arguments.gif else None,
            callback_every=2,
            progress=progress,
            backend=arguments.backend,
        )
        return outcomes(batch, film)
