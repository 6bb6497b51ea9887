"""``rdlse measure``: the size of each label."""

import sys
from argparse import Namespace

from tqdm import tqdm

from .._io.labels.predictions import labels_or_logits
from .._io.labels.sizes import millimetres
from .._io.names import printable
from .._io.picture import Picture
from .._tables import aligned
from .plan import Job, check_targets, inputs_of
from .results import as_given
from .sources import Source, naming, only_one, say_reading, warning_of
from .summary import MEASURES, Row, measure, write_summary

_IN_MILLIMETRES = {"size": ("area_mm2", "volume_ml"), "surface": ("perimeter_mm", "surface_mm2")}


def _labels(job: Job, arguments: Namespace) -> Picture:
    source = Source.at(
        job.source, arguments, channels=job.channels, beside=job.companions["labels"]
    )
    path, found = only_one(job.companions["labels"], arguments.labels), source.picture
    if arguments.labels:
        with naming(path):
            found = source.in_its_spacing(source.layers(path))
    if found.pixels.dtype.kind == "f":
        found = labels_or_logits(found, None, None)
    assumed = millimetres(found) and not found.unit
    say_reading(
        path, found, arguments, "; its spacing has no unit, and counts as mm" * bool(assumed)
    )
    return as_given(found, found.shape, arguments.ignore)


def _table(rows: list[Row]) -> str:
    """With each size once, and in mm where all rows have that."""
    columns = [x for x in ("input", *MEASURES) if any(x in row for row in rows)]
    if len({row["input"] for row in rows}) == 1:
        columns.remove("input")
    for name, others in _IN_MILLIMETRES.items():
        if all(any(x in row for x in others) for row in rows):
            columns = [x for x in columns if x not in (name, "unit")]
    numbers = {*_IN_MILLIMETRES, *(x for others in _IN_MILLIMETRES.values() for x in others)}

    def cell(row: Row, column: str) -> str:
        value = row.get(column, "")
        return f"{float(value):.6g}" if value and column in numbers else printable(str(value))

    return aligned([columns, *([cell(row, x) for x in columns] for row in rows)])


def run_measure(arguments: Namespace) -> int:
    jobs, rows = inputs_of(arguments), list[Row]()
    check_targets(
        [arguments.csv] if arguments.csv else [], [x for job in jobs for x in job.inputs], arguments
    )
    for job in tqdm(jobs, unit="file", disable=arguments.quiet or len(jobs) == 1):
        try:
            with warning_of(job.source):
                found = measure(_labels(job, arguments))
        except Exception as error:  # readers raise all kinds of errors on a corrupt file
            found = [{"error": str(error) or type(error).__name__}]
            tqdm.write(f"error: {job.source}: {found[0]['error']}", sys.stderr)
        rows += [{"input": job.source} | row for row in found]
    measured = [row for row in rows if "error" not in row]
    if arguments.csv:
        write_summary(arguments.csv, rows, ["input"], [*MEASURES, "error"])
    if measured and not (arguments.csv and (arguments.quiet or len(jobs) > 1)):
        print(_table(measured))
    return int(len(measured) < len(rows))
