"""Running the jobs: equal-sized images together, and one failure never stopping the rest."""

import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from .._io.labels.layers import layers_of
from .._io.picture import Picture
from .._io.table import lists_labels
from .._io.write import labelled, white_in
from .applying import Applying
from .arguments import CARRIERS
from .declared import declared_by, shaped
from .filling import Filling
from .items import Item, Outcome, backend_in_use, frames_of
from .masks import Smoothing
from .outputs import Outputs
from .plan import Job
from .refining import Refining
from .results import Layers, Result, as_given, blank, with_all_labels
from .segmenting import Segmenting
from .sources import Source, naming, only_one, say_reading, warning_of
from .summary import Row, measure, write_summary

_WAITING_VALUES = 2**24  # images are held back for a batch only up to this many values in all


class Loaded(NamedTuple):
    job: Job
    picture: Picture
    given: Picture | None  # the labels that the result comes from, as they were read
    items: list[list[Item]]  # by layer, and then by frame


def _with_flags(notice: str) -> str:
    """``reach=8`` becomes ``--reach 8``, and ``mu=`` becomes ``--mu``."""
    notice = notice.replace("the Threshold model", "--model threshold")
    return re.sub(r"(\w+)=(\d?)", lambda x: f"--{x[1].replace('_', '-')} {x[2]}".strip(), notice)


class Batch:
    def __init__(
        self,
        jobs: list[Job],
        solver: Segmenting | Applying | Refining | Smoothing | Filling,
        arguments: Namespace,
    ) -> None:
        self.jobs, self.solver, self.arguments = jobs, solver, arguments
        self.declared, self.outputs = declared_by(arguments), Outputs(arguments)
        self.rows: dict[Path, list[Row]] = {}
        self.waiting: dict[tuple[Any, ...], list[Loaded]] = {}
        self.bar = tqdm(total=len(jobs), unit="file", disable=arguments.quiet or len(jobs) == 1)

    def run(self) -> int:
        """Do every job, and return how many failed."""
        try:
            for job in self.jobs:
                try:
                    self._load(job)
                except Exception as error:  # readers raise all kinds of errors on a corrupt file
                    self._record(job, "failed", [{"error": str(error) or type(error).__name__}])
                held = sum(x.picture.pixels.size for group in self.waiting.values() for x in group)
                for key, group in list(self.waiting.items()):
                    if held > _WAITING_VALUES or len(group) >= self.arguments.batch_size:
                        self._solve(self.waiting.pop(key))
            while self.waiting:
                self._solve(self.waiting.popitem()[1])
            self.outputs.finish()
        finally:
            self.bar.close()
            if self.arguments.csv:
                rows = [row for job in self.jobs for row in self.rows.get(job.source, [])]
                write_summary(self.arguments.csv, rows)
        return sum(rows[0]["status"] == "failed" for rows in self.rows.values())

    def _load(self, job: Job) -> None:
        arguments, finished = self.arguments, not self.outputs.missing(job)
        if finished and not arguments.csv:
            return self._record(job, "kept", [{}])
        with warning_of(job.source):
            labels = job.companions.get(job.carrier or "", [])
            source = Source.at(job.source, arguments, channels=job.channels, beside=labels)
        picture = source.picture
        if finished:
            return self._record(job, "kept", measure(self.outputs.kept(job, source)))
        companions = {flag: self._companion(job, flag, source) for flag in job.companions}
        given = companions.get(job.carrier) if job.carrier else None
        if isinstance(self.solver, Applying):
            given = self.solver.labels_on(picture)
        self.outputs.check(job, picture, self._expected(given, picture))
        layers = [{job.carrier: x} for x in layers_of(given)] if given and job.carrier else [{}]
        loaded = Loaded(job, picture, given, [self._items(picture, companions | x) for x in layers])
        if picture.timed or (given and job.carrier and lists_labels(given.table)):
            return self._finish(
                loaded, [self._one_by_one(items, picture) for items in loaded.items]
            )
        shapes = [array.shape for array in loaded.items[0][0].companions.values()]
        key = (picture.pixels.shape, picture.pixels.dtype, picture.spacing, *shapes)
        self.waiting.setdefault(key, []).append(loaded)

    def _companion(self, job: Job, flag: str, source: Source) -> Picture:
        path = only_one(job.companions[flag], vars(self.arguments).get(flag))
        with naming(path), warning_of(path):
            found = self.solver.read(flag, path, source)
        if flag == job.carrier:
            say_reading(path, found, self.arguments)
        return found

    def _expected(self, given: Picture | None, picture: Picture) -> Picture | None:
        """The labels that the result will have, where that is known."""
        if given is None:
            return None
        is_kept = given.pixels.dtype.kind != "f" and not isinstance(self.solver, Segmenting)
        return self._before(given, picture) if is_kept or lists_labels(given.table) else None

    def _before(self, given: Picture, picture: Picture) -> Picture:
        return as_given(given, picture.shape, vars(self.arguments).get("ignore"))

    def _items(self, picture: Picture, companions: dict[Any, Picture]) -> list[Item]:
        """One for each frame; but none for a layer that has no labels."""
        given = next((companions[flag] for flag in CARRIERS if flag in companions), None)
        if given and lists_labels(given.table) and not given.pixels.any():
            return []
        frames = {flag: frames_of(found) for flag, found in companions.items()}
        return [
            self.solver.item(frame, {flag: own[index] for flag, own in frames.items()})
            for index, frame in enumerate(frames_of(picture))
        ]

    def _one_by_one(self, items: list[Item], picture: Picture) -> list[Outcome]:
        if not items:
            return [blank(picture.shape, backend_in_use(self.arguments))] * len(frames_of(picture))
        if isinstance(self.solver, Filling) and picture.timed:
            return self.solver.in_time(items)
        outcomes: list[Outcome] = []
        for item in tqdm(
            items, unit="frame", disable=self.arguments.quiet or len(items) == 1, leave=False
        ):
            if outcomes and isinstance(self.solver, Segmenting) and self.arguments.track:
                outcome = self.solver.follow(item, items[len(outcomes) - 1], outcomes[-1])
                outcomes.append(outcome._replace(coding=items[0].coding))
            else:
                outcomes += self.solver([item], False)
        return [
            x._replace(coding=x.coding or item.coding)
            for item, x in zip(items, outcomes, strict=True)
        ]

    def _solve(self, group: list[Loaded]) -> None:
        progress, items = (
            len(self.jobs) == 1 and not self.arguments.quiet,
            [x.items[0][0] for x in group],
        )
        try:
            outcomes = self.solver(items, progress)
        except (ValueError, TypeError, RuntimeError, MemoryError) as error:
            if len(group) == 1:
                return self._record(group[0].job, "failed", [{"error": str(error)}])
            for member in group:  # find the one at fault
                self._solve([member])
            return
        for loaded, item, x in zip(group, items, outcomes, strict=True):
            self._finish(loaded, [[x._replace(coding=x.coding or item.coding)]])

    def _finish(self, loaded: Loaded, layers: Layers) -> None:
        (job, picture, given, _), command = loaded, self.arguments.command
        try:
            if given and lists_labels(given.table) and command != "segment":
                layers = with_all_labels(layers, self._before(given, picture))
            if self.declared:
                layers = [[shaped(x, picture, self.declared) for x in own] for own in layers]
            result = Result.of(picture, given, layers, white := white_in(job.outputs["mask"]))
            self.outputs.write(
                job, result, fractional=bool(given and given.pixels.dtype.kind == "f")
            )
        except (OSError, ValueError, RuntimeError, ImportError) as error:
            return self._record(job, "failed", [{"error": str(error)}])
        rows: list[Row] = [{"frame": k} for k in range(len(layers[0]))]
        if self.arguments.csv:
            before = (
                self._before(given, picture) if given and command in ("refine", "smooth") else None
            )
            if before and layers[0][0].labels().dtype == bool:
                before = labelled(before.pixels.squeeze(int(before.timed)) != 0, before, white)
            rows = measure(result.labels, before)
        self._record(job, "done", self._with_runs(job, rows, layers))

    def _with_runs(self, job: Job, rows: list[Row], layers: Layers) -> list[Row]:
        """With how each frame's run went. Its notice is printed."""
        frames = [[outcome.result for outcome in own] for own in zip(*layers, strict=True)]
        # That one mask of several is unchanged says little, but a lost contour does.
        counts = any if isinstance(self.solver, Segmenting) else all
        notices = [
            _with_flags(next(x.notice for x in own if x.notice))
            if counts(x.notice for x in own)
            else ""
            for own in frames
        ]
        for row in rows:
            own = frames[row.get("frame", 0)]
            row["steps"], row["backend"] = max(x.steps for x in own), own[0].backend
            row["converged"] = all(x.converged for x in own)
            if counts(notices) and self.arguments.command in ("segment", "fill"):
                row["warning"] = notices[row.get("frame", 0)]
        if counts(notices):
            frame, notice = next(pair for pair in enumerate(notices) if pair[1])
            which = "" if all(notices) else f"frame {frame}: "
            tqdm.write(f"warning: {job.source}: {which}{notice}", sys.stderr)
        return rows

    def _record(self, job: Job, status: str, rows: list[Row]) -> None:
        output, facts = "" if status == "failed" else job.outputs["mask"], rows[0]
        self.rows[job.source] = [
            {"input": job.source, "output": output, "status": status, **row} for row in rows
        ]
        self.bar.update()
        if status == "failed":
            tqdm.write(f"error: {job.source}: {facts['error']}", sys.stderr)
            return
        if any(row.get("converged") is False for row in rows):
            tqdm.write(f"warning: {job.source}: still moving; raise --max-steps.", sys.stderr)
        if not self.arguments.quiet:
            how = (
                f"{facts['steps']} steps, {facts['backend']} backend"
                if status == "done"
                else status
            )
            tqdm.write(f"{job.source} -> {', '.join(map(str, job.outputs.values()))} ({how})")
