"""Running the jobs: equal-sized images together, and one failure never stopping the rest."""

import dataclasses
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .. import _checks
from .._io.picture import ReadOptions
from .._io.read import read
from .outputs import check_fit, measure, write_outputs, write_summary
from .plan import Job
from .solvers import Item, Refining, Segmenting

_WAITING_VALUES = 2**24  # images are held back for a batch only up to this many values in all


class Batch:
    def __init__(
        self, jobs: list[Job], solver: Segmenting | Refining, arguments: Namespace
    ) -> None:
        self.jobs, self.solver, self.arguments = jobs, solver, arguments
        self.rows: dict[Path, dict[str, Any]] = {}
        self.waiting: dict[tuple[Any, ...], list[tuple[Job, Item]]] = {}
        self.bar = tqdm(total=len(jobs), unit="file", disable=arguments.quiet or len(jobs) == 1)

    def run(self) -> int:
        """Do every job, and return how many failed."""
        try:
            for job in self.jobs:
                try:
                    self._load(job)
                except Exception as error:  # readers raise all kinds of errors on a corrupt file
                    self._record(job, "failed", error=str(error) or type(error).__name__)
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
                rows = [self.rows[job.source] for job in self.jobs if job.source in self.rows]
                write_summary(self.arguments.csv, rows)
        return sum(row["status"] == "failed" for row in self.rows.values())

    def _missing(self, job: Job) -> dict[str, Path]:
        resume = self.arguments.resume
        return {kind: path for kind, path in job.outputs.items() if not (resume and path.exists())}

    def _load(self, job: Job) -> None:
        arguments = self.arguments
        if not self._missing(job):
            if not arguments.csv:
                return self._record(job, "kept")
            mask = read(job.outputs["mask"], ReadOptions("none", arguments.max_voxels))
            mask.spacing = arguments.spacing or mask.spacing
            return self._record(job, "kept", **measure(mask.pixels, mask))
        picture = read(job.source, ReadOptions(arguments.channel_axis, arguments.max_voxels))
        if arguments.spacing:
            spacing = _checks.spacing(arguments.spacing, len(picture.shape))
            picture = dataclasses.replace(picture, spacing=spacing)
        check_fit(job.outputs, picture)
        companion = None
        if arguments.companion:
            if len(job.companions) != 1:
                count = len(job.companions)
                raise ValueError(
                    f"{arguments.companion} has {count} files of its name; it needs one."
                )
            try:
                companion = self.solver.read_companion(job.companions[0], picture)
            except (OSError, ValueError) as error:
                raise ValueError(f"{job.companions[0]}: {error}") from error
        key = (
            picture.pixels.shape,
            picture.pixels.dtype,
            picture.spacing,
            getattr(companion, "shape", 0),
        )
        self.waiting.setdefault(key, []).append((job, Item(picture, companion)))

    def _solve(self, group: list[tuple[Job, Item]]) -> None:
        progress = len(self.jobs) == 1 and not self.arguments.quiet
        try:
            outcomes = self.solver([item for _, item in group], progress)
        except (ValueError, TypeError, RuntimeError, MemoryError) as error:
            if len(group) == 1:
                return self._record(group[0][0], "failed", error=str(error))
            for member in group:  # find the one at fault
                self._solve([member])
            return
        for (job, item), outcome in zip(group, outcomes, strict=True):
            try:
                write_outputs(self._missing(job), item.picture, outcome)
            except (OSError, ValueError, RuntimeError, ImportError) as error:
                self._record(job, "failed", error=str(error))
                continue
            result = outcome.result
            facts = {
                "steps": result.steps,
                "converged": result.converged,
                "backend": result.backend,
            }
            self._record(job, "done", **measure(result.mask, item.picture), **facts)

    def _record(self, job: Job, status: str, **facts: Any) -> None:
        output = "" if status == "failed" else job.outputs["mask"]
        self.rows[job.source] = {"input": job.source, "output": output, "status": status, **facts}
        self.bar.update()
        if status == "failed":
            tqdm.write(f"error: {job.source}: {facts['error']}", sys.stderr)
            return
        if facts.get("converged") is False:
            tqdm.write(f"warning: {job.source}: still moving; raise --max-steps.", sys.stderr)
        if not self.arguments.quiet:
            how = (
                f"{facts['steps']} steps, {facts['backend']} backend"
                if status == "done"
                else status
            )
            tqdm.write(f"{job.source} -> {', '.join(map(str, job.outputs.values()))} ({how})")
