"""``rdlse fit``: weights for ``rdlse refine``, or with no predictions for ``rdlse segment``."""

from argparse import Namespace
from typing import Any

from .. import FewShotSegmenter, Refine, fit
from .command_lines import to_run
from .examples import Examples, read_examples
from .items import given
from .plan import check_targets
from .sources import warning_of


def _fitted(start: Any, examples: list[Any], found: Examples, arguments: Namespace) -> Any:
    options = given(arguments, ("seed", "updates")) | {"progress": not arguments.quiet}
    with warning_of(None):
        return fit(start.to(arguments.device), examples, spacing=found.spacings(), **options)


def _fit_refiner(found: Examples, arguments: Namespace) -> str:
    options = given(arguments, ("backend", "align_corners", "as_is"))
    start = Refine.pretrained(arguments.weights, **options)
    tuned = _fitted(start, found.triples(), found, arguments)
    tuned.save(arguments.output)
    is_shipped = not (arguments.weights or (tuned.estimated_gain or 0) > 0)
    flags = ["--pretrained"] if is_shipped else ["--weights", arguments.output]
    return f"To refine:\n{to_run('refine', arguments, *flags, '-o', 'refined')}"


def _fit_model(found: Examples, arguments: Namespace) -> str:
    start = FewShotSegmenter(**given(arguments, ("backbone",)))
    model = _fitted(start, [example[1:] for example in found.triples()], found, arguments)
    model.values = [found.values[k] for k in model.values]
    model._colours = found.colours and tuple(found.colours)
    model._named = {k: (x.name, x.colour) for k, x in found.named.items() if k in model.values}
    model.save(arguments.output)
    flags = ["--weights", arguments.output, "-o", "found"]
    return f"To segment:\n{to_run('segment', arguments, *flags)}"


def run_fit(arguments: Namespace) -> int:
    if arguments.weights and not arguments.prediction:
        raise ValueError("--weights are a refiner's to start from; add --prediction, or drop them.")
    found, output = read_examples(arguments), arguments.output
    check_targets([output], [*found.paths, arguments.weights], arguments)
    advice = (_fit_refiner if arguments.prediction else _fit_model)(found, arguments)
    if not arguments.quiet:
        print(f"Wrote {output}. {advice}")
    return 0
