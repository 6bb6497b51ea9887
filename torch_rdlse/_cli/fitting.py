"""``rdlse fit``: weights for ``rdlse refine``, from predictions and their true masks."""

from argparse import Namespace

from .. import Refine, fit
from .examples import read_examples, to_run
from .items import given
from .plan import check_targets
from .sources import warning_of


def run_fit(arguments: Namespace) -> int:
    found, output = read_examples(arguments), arguments.output
    check_targets([output], [*found.paths, arguments.weights], arguments)
    options = given(arguments, ("backend", "align_corners", "as_is"))
    layer = Refine.pretrained(arguments.weights, **options).to(arguments.device)
    with warning_of(None):
        tuned = fit(
            layer,
            found.triples(),
            spacing=found.spacings(),
            seed=arguments.seed,
            progress=not arguments.quiet,
        )
    tuned.save(output)
    if not arguments.quiet:
        is_shipped = not (arguments.weights or (tuned.estimated_gain or 0) > 0)
        flags = ["--pretrained"] if is_shipped else ["--weights", output]
        print(f"Wrote {output}. To refine:\n{to_run('refine', arguments, *flags, '-o', 'refined')}")
    return 0
