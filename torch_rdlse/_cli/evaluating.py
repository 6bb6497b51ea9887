"""``rdlse evaluate``: the scores of the best of a few settings of the refiner, or of a model."""

import dataclasses
import shlex
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from .. import Evaluation, FewShotSegmenter, evaluate
from .._io.names import printable
from .applying import load_model
from .arguments import build_parser
from .command_lines import command_line, to_run
from .examples import Example, Examples, read_examples
from .items import stack
from .plan import check_targets
from .refining import Refining
from .sources import naming

_FOR_LOGITS = ("--pretrained --caution 0.4", "--pretrained --caution 4", "--new-holes", "")
_FOR_LABEL_MAPS = ("--reach 2", "--reach 4", "--reach 8")
_TIE = 0.1  # points of IoU; an earlier setting wins within this
_FILES = ("scores.csv", "best_and_worst.png")


def _refined(refining: Refining, example: Example) -> np.ndarray:
    prediction = dataclasses.replace(
        example.picture, pixels=example.prediction, colours=None, table=None
    )
    item = refining.item(example.picture, {"prediction": prediction})
    (outcome,) = refining([item], False)
    return outcome._replace(coding=item.coding).labels()[None]


def _evaluated(found: Examples, arguments: Namespace, flags: list[Any], bar: tqdm) -> Evaluation:
    """It runs the command's own code, so that the line that is printed gives these masks."""
    line = command_line("refine", arguments, *flags, "-o", "refined")
    refining, examples = Refining(build_parser().parse_args(line)), iter(found.examples)

    def layer(*_: Any) -> np.ndarray:
        bar.update()
        return _refined(refining, next(examples))

    layer.align_corners = arguments.align_corners  # type: ignore[attr-defined]
    return _scored(layer, found.triples(), found)


def _comparison(settings: list[list[Any]], results: list[Evaluation]) -> str:
    names = [shlex.join(map(str, flags)) or "no flag, the fast refiner" for flags in settings]
    width = max(map(len, names))
    rows = [f"{'setting':{width}}   gain in IoU   worst example   got worse"]
    for name, x in zip(names, results, strict=True):
        rows.append(f"{name:{width}}{x.gain:+14.1f}{np.nanmin(x.gains):+16.1f}{len(x.worse):12}")
    return "\n".join(rows)


def run_evaluate(arguments: Namespace) -> int:
    if not (arguments.prediction or arguments.weights):
        raise ValueError("Name the predictions with --prediction, or a model with --weights.")
    model = None if arguments.prediction else load_model(arguments)
    found = read_examples(arguments, model.values if model else None)
    files = [arguments.output / name for name in _FILES] if arguments.output else []
    check_targets(files, [*found.paths, arguments.weights], arguments)
    result = _of_model(model, found, arguments) if model else _of_best_setting(found, arguments)
    if files:
        result.write_csv(files[0])
        result.draw(files[1])
    print(*(f"Wrote {path}." for path in files), "", result, sep="\n")
    return 0


@torch.no_grad()
def _of_model(model: FewShotSegmenter, found: Examples, arguments: Namespace) -> Evaluation:
    def examples() -> Iterator[tuple[Tensor, Tensor, np.ndarray]]:
        for example in tqdm(found.examples, disable=arguments.quiet, leave=False):
            with naming(Path(example.name)):
                image = stack([example.picture.pixels], arguments.device)
                logits = model.coarse(image)
            yield logits, image, example.labels

    result = _scored(lambda logits, image: model(image, coarse=logits), examples(), found)
    print("Before is the backbone with its linear probe, and after is the whole model.")
    return result


def _scored(layer: Any, examples: Iterable[Any], found: Examples) -> Evaluation:
    names = [x.name for x in found.examples]
    result = evaluate(layer, examples, spacing=found.spacings(), names=names)
    classes = tuple(found.values.get(k, k) for k in result.classes)
    named = {value: printable(x.name) for value, x in found.named.items() if x.name}
    return dataclasses.replace(result, classes=classes, unit=found.unit, class_names=named)


def _of_best_setting(found: Examples, arguments: Namespace) -> Evaluation:
    others = _FOR_LABEL_MAPS if found.examples[0].is_label_map else _FOR_LOGITS
    settings: list[list[Any]] = [["--weights", arguments.weights]] if arguments.weights else []
    settings += [flags.split() for flags in ("--pretrained", *others)]
    with tqdm(
        total=len(settings) * len(found.examples), disable=arguments.quiet, leave=False
    ) as bar:
        results = [_evaluated(found, arguments, flags, bar) for flags in settings]
    most = max(x.gain for x in results)
    flags, best = next(x for x in zip(settings, results, strict=True) if x[1].gain >= most - _TIE)
    print(_comparison(settings, results), end="\n\n")
    print("The best setting:" if best.gain > 0 else "None gains. The nearest:")
    print(to_run("refine", arguments, *flags, "-o", "refined"))
    ignore = [] if arguments.ignore is None else [f"--ignore={arguments.ignore:g}"]
    print("To tune the refiner on these masks:")
    print(to_run("fit", arguments, "--masks", arguments.masks, *ignore, "-o", "tuned.pt"))
    return best
