"""``rdlse evaluate``: a few settings of ``rdlse refine`` are scored, and the best is reported."""

import dataclasses
import shlex
from argparse import Namespace
from typing import Any

import numpy as np
from tqdm import tqdm

from .. import Evaluation, evaluate
from .arguments import build_parser
from .examples import Example, Examples, command_line, read_examples, to_run
from .plan import check_targets
from .refining import Refining

_FOR_LOGITS = ("--pretrained --caution 0.4", "--pretrained --caution 4", "--new-holes", "")
_FOR_LABEL_MAPS = ("--reach 2", "--reach 4", "--reach 8")
_TIE = 0.1  # points of IoU; an earlier setting wins within this
_FILES = ("scores.csv", "best_and_worst.png")


def _refined(refining: Refining, example: Example) -> np.ndarray:
    prediction = dataclasses.replace(example.picture, pixels=example.prediction, colours=None)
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
    names = [x.name for x in found.examples]
    result = evaluate(layer, found.triples(), spacing=found.spacings(), names=names)
    classes = tuple(found.values.get(k, k) for k in result.classes)
    return dataclasses.replace(result, classes=classes, unit=found.unit)


def _comparison(settings: list[list[Any]], results: list[Evaluation]) -> str:
    names = [shlex.join(map(str, flags)) or "no flag, the fast refiner" for flags in settings]
    width = max(map(len, names))
    rows = [f"{'setting':{width}}   gain in IoU   worst example   got worse"]
    for name, x in zip(names, results, strict=True):
        rows.append(f"{name:{width}}{x.gain:+14.1f}{np.nanmin(x.gains):+16.1f}{len(x.worse):12}")
    return "\n".join(rows)


def run_evaluate(arguments: Namespace) -> int:
    found = read_examples(arguments)
    files = [arguments.output / name for name in _FILES] if arguments.output else []
    check_targets(files, [*found.paths, arguments.weights], arguments)
    others = _FOR_LABEL_MAPS if found.examples[0].is_label_map else _FOR_LOGITS
    settings: list[list[Any]] = [["--weights", arguments.weights]] if arguments.weights else []
    settings += [flags.split() for flags in ("--pretrained", *others)]
    with tqdm(
        total=len(settings) * len(found.examples), disable=arguments.quiet, leave=False
    ) as bar:
        results = [_evaluated(found, arguments, flags, bar) for flags in settings]
    most = max(x.gain for x in results)
    flags, best = next(x for x in zip(settings, results, strict=True) if x[1].gain >= most - _TIE)
    if files:
        best.write_csv(files[0])
        best.draw(files[1])

    print(_comparison(settings, results), end="\n\n")
    print("The best setting:" if best.gain > 0 else "None gains. The nearest:")
    print(to_run("refine", arguments, *flags, "-o", "refined"))
    ignore = [] if arguments.ignore is None else [f"--ignore={arguments.ignore:g}"]
    print("To tune the refiner on these masks:")
    print(to_run("fit", arguments, "--masks", arguments.masks, *ignore, "-o", "tuned.pt"))
    print(*(f"Wrote {path}." for path in files), "", best, sep="\n")
    return 0
