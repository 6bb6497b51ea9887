"""Running the jobs: equal-sized images together, and one failure never stopping the rest."""

import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .._io.companions import read_labels
from .._io.labels.coding import background_of
from .._io.picture import Picture
from .applying import Applying
from .declared import declared_by, shaped
from .filling import Filling
from .items import Item, Outcome, frames_of
from .masks import Smoothing
from .outputs import check_fit, write_outputs
from .plan import Job
from .refining import Refining
from .segmenting import Segmenting
from .sources import Source, naming, warning_of
from .summary import measure, write_summary

_WAITING_VALUES = 2**24  # images are held back for a batch only up to this many values in all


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
        self.declared = declared_by(arguments)
        self.rows: dict[Path, list[dict[str, Any]]] = {}
        self.waiting: dict[tuple[Any, ...], list[tuple[Job, Item]]] = {}
        self.bar = tqdm(total=len(jobs), unit="file", disable=arguments.quiet or len(jobs) == 1)

    def run(self) -> int:
        """Do every job, and return how many failed."""
        try:
            for job in self.jobs:
                try:
                    self._load(job)
                except Exception as error:  # readers raise all kinds of errors on a corrupt file
                    self._record(job, "failed", [{"error": str(error) or type(error).__name__}])
                held = sum(
                    i.picture.pixels.size for group in self.waiting.values() for _, i in group
                )
                for key, group in list(self.waiting.items()):
                    if held > _WAITING_VALUES or len(group) >= self.arguments.batch_size:
                        self._solve(self.waiting.pop(key))
            while self.waiting:
                self._solve(self.waiting.popitem()[1])
        finally:
            self.bar.close()
            if self.arguments.csv:
                rows = [row for job in self.jobs for row in self.rows.get(job.source, [])]
                write_summary(self.arguments.csv, rows)
        return sum(rows[0]["status"] == "failed" for rows in self.rows.values())

    def _missing(self, job: Job) -> dict[str, Path]:
        resume = self.arguments.resume
        return {kind: path for kind, path in job.outputs.items() if not (resume and path.exists())}

    def _load(self, job: Job) -> None:
        arguments, finished = self.arguments, not self._missing(job)
        if finished and not arguments.csv:
            return self._record(job, "kept", [{}])
        source = Source.at(job.source, arguments)
        picture = source.picture
        if finished:
            kept = read_labels(job.outputs["mask"], source.options)
            masks = [(x.pixels[0], background_of(x.pixels, x.colours)) for x in frames_of(kept)]
            return self._record(job, "kept", measure(masks, picture, arguments.instances))
        check_fit(job.outputs, picture, arguments)
        companions = {flag: self._companion(job, flag, source) for flag in job.companions}
        items = [
            self.solver.item(frame, {flag: frames[index] for flag, frames in companions.items()})
            for index, frame in enumerate(frames_of(picture))
        ]
        if picture.timed:
            return self._finish(job, picture, items, self._frame_by_frame(items))
        shapes = [array.shape for array in items[0].companions.values()]
        key = (picture.pixels.shape, picture.pixels.dtype, picture.spacing, *shapes)
        self.waiting.setdefault(key, []).append((job, items[0]))

    def _companion(self, job: Job, flag: str, source: Source) -> list[Picture]:
        paths = job.companions[flag]
        if len(paths) != 1:
            folder = getattr(self.arguments, flag)
            raise ValueError(f"{folder} has {len(paths)} files of its name; it needs one.")
        with naming(paths[0]), warning_of(paths[0]):
            return frames_of(self.solver.read(flag, paths[0], source))

    def _frame_by_frame(self, items: list[Item]) -> list[Outcome]:
        if isinstance(self.solver, Filling):
            return self.solver.in_time(items)
        outcomes: list[Outcome] = []
        for item in tqdm(items, unit="frame", disable=self.arguments.quiet, leave=False):
            if outcomes and isinstance(self.solver, Segmenting) and self.arguments.track:
                outcome = self.solver.follow(item, items[len(outcomes) - 1], outcomes[-1])
                outcomes.append(outcome._replace(coding=items[0].coding))
            else:
                outcomes += self.solver([item], False)
        return outcomes

    def _solve(self, group: list[tuple[Job, Item]]) -> None:
        progress = len(self.jobs) == 1 and not self.arguments.quiet
        try:
            outcomes = self.solver([item for _, item in group], progress)
        except (ValueError, TypeError, RuntimeError, MemoryError) as error:
            if len(group) == 1:
                return self._record(group[0][0], "failed", [{"error": str(error)}])
            for member in group:  # find the one at fault
                self._solve([member])
            return
        for (job, item), outcome in zip(group, outcomes, strict=True):
            self._finish(job, item.picture, [item], [outcome])

    def _finish(self, job: Job, picture: Picture, items: list[Item], found: list[Outcome]) -> None:
        outcomes = [
            x._replace(coding=x.coding or item.coding) for item, x in zip(items, found, strict=True)
        ]
        try:
            if self.declared:
                outcomes = [shaped(x, picture, self.declared) for x in outcomes]
            write_outputs(self._missing(job), picture, outcomes, self.arguments)
        except (OSError, ValueError, RuntimeError, ImportError) as error:
            return self._record(job, "failed", [{"error": str(error)}])
        results = [outcome.result for outcome in outcomes]
        masks = [(x.labels(), x.coding.background() if x.coding else 0) for x in outcomes]
        rows = measure(masks, picture, self.arguments.instances)
        notices = [_with_flags(result.notice or "") for result in results]
        # That one frame's mask is unchanged says little, but a lost contour does.
        noted = any(notices) if isinstance(self.solver, Segmenting) else all(notices)
        for row in rows:
            result = results[row.get("frame", 0)]
            row.update(steps=result.steps, converged=result.converged, backend=result.backend)
            if noted and self.arguments.command in ("segment", "fill"):
                row["warning"] = notices[row.get("frame", 0)]
        if noted:
            frame, notice = next(pair for pair in enumerate(notices) if pair[1])
            which = "" if all(notices) else f"frame {frame}: "
            tqdm.write(f"warning: {job.source}: {which}{notice}", sys.stderr)
        self._record(job, "done", rows)

    def _record(self, job: Job, status: str, rows: list[dict[str, Any]]) -> None:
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
