"""Writing the results, after saying what their format cannot hold."""

import dataclasses
import sys
from argparse import Namespace
from pathlib import Path

from tqdm import tqdm

from .._files import atomic_folder
from .._io.capacity import check_grid, kind_of, losses
from .._io.folders import files_for
from .._io.picture import Picture
from .._io.segmentations import coco
from .._io.write import write_labels, write_mask
from .extras import check_extras, write_extra
from .pairing import Finder, finder
from .plan import Job
from .results import Result
from .sources import Source, only_one


def _write_split(folder: Path, ending: str, picture: Picture) -> None:
    labels, like = list(picture.labels.values()), dataclasses.replace(picture, table=None)
    with atomic_folder(folder) as draft:
        for label, path in zip(labels, files_for(labels, draft, ending), strict=True):
            layer = picture.pixels[:, 0] if picture.timed else picture.pixels[label.layer]
            write_mask(path, layer == label.value, like)


class Outputs:
    """A COCO file is shared by the inputs, and is written when all are done."""

    def __init__(self, arguments: Namespace) -> None:
        self.arguments, self.said = arguments, set[str]()
        self.shared: dict[Path, coco.Writer] = {}
        self.finders: dict[Path, Finder] = {}

    def missing(self, job: Job) -> dict[str, Path]:
        def is_kept(kind: str) -> bool:
            return self.arguments.resume and all(path.exists() for path in job.targets(kind))

        return {kind: path for kind, path in job.outputs.items() if not is_kept(kind)}

    def kept(self, job: Job, source: Source) -> Picture:
        """The labels that an earlier run wrote."""
        if coco.is_coco(path := job.outputs["mask"]):
            if path not in self.finders:
                self.finders[path] = finder(path)
            path = only_one(self.finders[path](job.source), path)
        return source.in_its_spacing(source.layers(path))

    def check(self, job: Job, image: Picture, labels: Picture | None) -> None:
        """Before the work: refuse what cannot be written, and say once what will be left out."""
        check_extras(job.outputs, image, self.arguments)
        path = Path(f"label{job.split.ending}") if job.split else job.outputs["mask"]
        check_grid(path, dataclasses.replace(image, table=labels.table if labels else None))
        if labels is None or not (lost := losses(path, labels, split=bool(job.split))):
            return
        subject = "a file for each label" if job.split else kind_of(path)
        if (words := f"{subject} cannot hold {'; nor '.join(lost)}.") not in self.said:
            self.said.add(words)
            tqdm.write(f"warning: {job.outputs['mask']}: {words}", sys.stderr)

    def write(self, job: Job, result: Result, *, fractional: bool) -> None:
        arguments = self.arguments
        options = {"objects": arguments.instances, "tolerance": arguments.tolerance}
        for kind, path in self.missing(job).items():
            if kind != "mask":
                write_extra(kind, path, result, arguments)
            elif job.split:
                _write_split(path, job.split.ending, result.labels)
            elif coco.is_coco(path):
                writer = self.shared.get(path) or coco.Writer(**options)
                writer.add(job.source.name, result.labels)
                self.shared[path] = writer
            else:
                table = result.labels.table
                has_chances = fractional and table and table.stacked and kind_of(path) == ".dcm"
                chances = result.chances() if has_chances else None
                write_labels(path, result.labels, chances=chances, **options)

    def finish(self) -> None:
        for path, writer in self.shared.items():
            writer.write(path)
