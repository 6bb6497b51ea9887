"""What ``rdlse segment`` does with a batch of images."""

import dataclasses
import sys
import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from .. import GAC, EdgeBased, Segmentation, segment_batch, segment_instances, segment_scribbles
from .._arrays import to_numpy
from .._io.companions import as_one_layer, read_layers
from .._io.labels.coding import Coding, ignored_label, unmarked_in
from .._io.labels.predictions import classes_of, whole_labels
from .._io.maps import as_edge, as_speed
from .._io.picture import Picture
from .._io.placement import Placing
from .._io.table import background_of, lists_labels
from .arguments import MAPS, MODEL_FLAGS, MODELS
from .items import Item, Outcome, given, outcomes, regions, stack, still
from .sources import Source
from .tracking import carried, cores, shared_out

_MAX_FILM = 100
_OPTIONS = ("intensity_window", "scheme")


def _check_modes(arguments: Namespace) -> None:
    """Scribbles and instances have a force of their own."""
    common = ("model", *MODEL_FLAGS, *MAPS, "phases", "box", "keep_topology", *_OPTIONS)
    for mode, foreign in (("scribbles", (*common, "seed", "instances")), ("instances", common)):
        used = [name for name in foreign if getattr(arguments, name) not in (None, False)]
        if getattr(arguments, mode) and used:
            raise ValueError(f"--{used[0].replace('_', '-')} does not go with --{mode}; drop one.")
    if arguments.speed and arguments.balloon is not None:
        raise ValueError("--speed is the balloon as a map; drop --balloon.")
    if (maps := given(arguments, MAPS)) and (
        arguments.phases or arguments.model in ("chan-vese", "threshold")
    ):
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
            bounded = "lower" in weights or "upper" in weights
            name = arguments.model or ("gac" if maps else "threshold" if bounded else "chan-vese")
            known = {field.name for field in dataclasses.fields(MODELS[name])}
            if foreign := sorted(set(weights) - known):
                raise ValueError(f"--{foreign[0]} is no option of {name}; choose another --model.")
            if arguments.seed and "balloon" in known:
                weights.setdefault("balloon", -MODELS[name]().balloon)
            self.model = MODELS[name](**weights)

    def read(self, flag: str, path: Path, source: Source) -> Picture:
        if flag == "roi":
            return source.labels(path)
        if flag in MAPS:
            found = source.values(path)
            if (count := found.pixels.shape[int(found.timed)]) > 1:
                raise ValueError(f"it has {count} channels; --{flag} takes one.")
            convert = as_edge if flag == "edge" else as_speed
            return dataclasses.replace(found, pixels=convert(found.pixels))
        found, arguments = read_layers(path, source.options), self.arguments
        if arguments.scribbles or arguments.phases:
            found = as_one_layer(found)
        if flag == "scribbles" or arguments.scribbles or arguments.instances or arguments.phases:
            found = dataclasses.replace(found, pixels=whole_labels(found.pixels))
        if found.pixels.dtype.kind == "f" and (found.pixels % 1).any():  # φ, or probabilities
            return source.lay(found, Placing(labels=False))
        ignore = arguments.ignore if flag == "scribbles" else None
        unmarked = unmarked_in(found.pixels, found.colours, ignore)
        return source.lay(found, Placing(unmarked=unmarked, outlined=flag == "init"))

    def item(self, picture: Picture, companions: dict[str, Picture]) -> Item:
        arguments, init, coding = self.arguments, companions.get("init"), None
        if strokes := companions.get("scribbles"):
            coding = Coding.of_strokes(strokes.pixels, strokes.colours, arguments.ignore)
            marks = {x: companions[x] for x in ("scribbles", "init") if x in companions}
            ranks = {flag: coding.encode(x.pixels[0]) for flag, x in marks.items()}
            return Item.of(picture, companions, coding, **ranks)
        if init is None:
            return Item.of(picture, companions)
        start, background = init.pixels[0], background_of(init.pixels, init.colours)
        if (ignore := ignored_label(arguments.ignore, init.colours)) is not None:
            start = np.where(start == ignore, background, start)
        if arguments.instances or (lists_labels(init.table) and not arguments.phases):
            coding = Coding.of(start, init.colours)
        elif arguments.phases and not 0 <= start.min() <= start.max() < arguments.phases:
            coding = classes_of(start, init.colours)
            if len(coding.names) != arguments.phases:
                raise ValueError(f"--init has {len(coding.names)} labels; give one for each phase.")
        elif arguments.phases:
            start = start.astype(np.int32)
        elif (
            arguments.track
            and start.dtype.kind in "iu"
            and start.min() >= 0
            and len((own := Coding.of(start, init.colours)).names) > 2
        ):
            coding = own
        elif start.dtype.kind == "u":
            start = start != background
        return Item.of(picture, companions, coding, init=coding.encode(start) if coding else start)

    def __call__(self, items: list[Item], progress: bool) -> list[Outcome]:
        starts = [
            item.companions.get("init", self.arguments.box or self.arguments.seed) for item in items
        ]
        if self.arguments.scribbles or self.arguments.instances:
            return [self._label(item, start) for item, start in zip(items, starts, strict=True)]
        if not self.arguments.phases and any(item.coding for item in items):
            pairs = zip(items, starts, strict=True)
            return [self._each_label(item, self.model, start) for item, start in pairs]
        return self._solve(items, self.model, None if starts[0] is None else starts, progress)

    def follow(self, item: Item, previous: Item, last: Outcome) -> Outcome:
        """A frame, from where the flow takes the last one's result; or afresh, if that is lost."""
        arguments, mask, model = self.arguments, last.result.mask, self.model
        if not mask.any():
            return self([item], False)[0] if item.coding is None else last
        start = carried(mask, previous.picture, item.picture, arguments.backend)
        if arguments.scribbles:
            return self._label(
                item._replace(companions=item.companions | {"scribbles": cores(start)}), None
            )
        if arguments.instances:
            return self._label(item, cores(start))
        if isinstance(model, GAC | EdgeBased):  # a balloon would carry what is past an edge away
            model = GAC(0.0, sigma=model.sigma, threshold=model.threshold)
        if last.labelled:
            return self._each_label(item, model, start)
        (outcome,) = self._solve([item], model, [start], False)
        found = outcome.result.mask
        swapped = mask.dtype == bool and abs(found.mean() - mask.mean()) > 0.4
        return outcome if found.any() and not swapped else self([item], False)[0]

    def _each_label(self, item: Item, model: Any, starts: np.ndarray) -> Outcome:
        """Each has a contour of its own."""
        starts = starts.astype(np.int32)
        labels = [int(label) for label in np.unique(starts) if label] or [1]
        results = [self._solve([item], model, [starts == x], False)[0].result for x in labels]
        result = dataclasses.replace(
            max(results, key=lambda x: (not x.converged, x.steps)),
            mask=shared_out(starts, {k: x.mask for k, x in zip(labels, results, strict=True)}),
            phi=np.max([x.phi for x in results], 0),
            notice=next(filter(None, (x.notice for x in results)), None),
        )
        return Outcome(result, [], labelled=True)

    def _label(self, item: Item, start: Any) -> Outcome:
        arguments, film = self.arguments, []
        image = stack([item.picture.pixels], arguments.device)[0]

        def record(state: Segmentation[Tensor]) -> None:
            film.append(still(state.mask[None])[0])

        options = {
            "channel_axis": 0,
            "roi": regions([item], arguments.device),
            "spacing": item.picture.spacing,
            "as_is": arguments.as_is,
            "max_steps": arguments.max_steps,
            "callback": record if arguments.gif else None,
            "callback_every": 5,
            "backend": arguments.backend,
        }
        if arguments.scribbles:
            result = segment_scribbles(image, item.companions["scribbles"], init=start, **options)
        else:
            result = segment_instances(image, start, **options)
        mask, phi = to_numpy(result.mask), to_numpy(result.phi)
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

        solve = partial(
            segment_batch,
            stack([item.picture.pixels for item in items], arguments.device),
            model,
            init=starts,
            roi=regions(items, arguments.device),
            **self._maps(items),
            spacing=items[0].picture.spacing,
            phases=arguments.phases,
            keep_topology=arguments.keep_topology,
            as_is=arguments.as_is,
            max_steps=arguments.max_steps,
            callback=record if arguments.gif else None,
            callback_every=2,
            progress=progress,
            backend=arguments.backend,
            **given(arguments, _OPTIONS),
        )
        with warnings.catch_warnings():  # each sample's notice is printed with its file
            warnings.filterwarnings("ignore", r"(Sample \d+: )?The (contour|start) ")
            return outcomes(solve(), film)
