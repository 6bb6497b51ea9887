"""Reading one input, and the files that go with it."""

import contextlib
import dataclasses
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from .. import _checks
from .._io.companions import laid_on, read_labels, read_layers, read_stored
from .._io.formats import dicom
from .._io.names import printable
from .._io.picture import Picture, ReadOptions, check_size
from .._io.placement import Placing
from .._io.read import read
from .._io.resampling import on_finer_grid


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """An error within says which file it is about."""
    try:
        yield
    except (ValueError, OSError) as error:
        raise ValueError(f"{path}: {error}") from error


@contextlib.contextmanager
def warning_of(path: Path | None) -> Iterator[None]:
    """A warning within is printed plainly, with the file that it is about."""
    with warnings.catch_warnings(record=True) as caught:
        yield
    for warning in caught:
        tqdm.write(f"warning: {f'{path}: ' if path else ''}{warning.message}", sys.stderr)


def only_one(candidates: list[Path], folder: Path | None) -> Path:
    if len(candidates) != 1:
        raise ValueError(f"{folder} has {len(candidates)} files of its name; it needs one.")
    return candidates[0]


def say_reading(path: Path, found: Picture, arguments: Namespace, more: str = "") -> None:
    if not arguments.quiet:
        tqdm.write(f"{printable(str(path))}: read as {found.reading}{more}.")


def reads_labels_alone(arguments: Namespace) -> bool:
    """Whether the inputs are labels, and no images."""
    if arguments.command in ("fill", "measure"):
        return not arguments.labels
    return bool(arguments.command == "smooth")


def _is_dicom_seg(path: Path) -> bool:
    return path.is_file() and dicom.is_dicom(path) and dicom.is_segmentation(dicom.header_of(path))


def _image(path: Path, channels: Sequence[Path], options: ReadOptions) -> Picture:
    image, *others = (read(x, options) for x in (path, *channels))
    if lacking := sum(frame is None for frame in image.source or ()):
        message = (
            f"The series lacks {lacking} of its {image.shape[0]} slices; they stay unlabelled."
        )
        warnings.warn(message, stacklevel=2)
    if not others:
        return image
    if any(x.pixels.shape != image.pixels.shape for x in others):
        raise ValueError(f"its channels, such as {channels[0].name}, differ in shape.")
    pixels = np.concatenate([x.pixels for x in (image, *others)], int(image.timed))
    return dataclasses.replace(image, pixels=pixels)


class Source(NamedTuple):
    picture: Picture
    stored: Picture  # with its header's spacing, whatever ``--spacing`` says
    arguments: Namespace
    given: Picture | None = None  # labels on their own grid, if ``picture`` is a finer one

    @staticmethod
    def at(
        path: Path,
        arguments: Namespace,
        *,
        channels: Sequence[Path] = (),
        beside: Sequence[Path] = (),
    ) -> "Source":
        """A DICOM-SEG ``beside`` it names its own slices, so its series may lack others."""
        options = ReadOptions(
            arguments.channel_axis, arguments.max_voxels, time_as_depth=arguments.time_as_depth
        )
        if not reads_labels_alone(arguments):
            options = dataclasses.replace(options, gaps=any(map(_is_dicom_seg, beside)))
            return Source.of(_image(path, channels, options), arguments)
        source = Source.of(read_layers(path, options), arguments)
        if arguments.command != "smooth":
            return source
        shape = _finer_shape(source.picture, arguments)
        check_size(shape, 1, options)
        finer = on_finer_grid(source.picture, shape)
        stored = on_finer_grid(source.stored, shape) if arguments.spacing else finer
        return Source(finer, stored, arguments, source.stored)

    @staticmethod
    def of(stored: Picture, arguments: Namespace) -> "Source":
        if not arguments.spacing:
            return Source(stored, stored, arguments)
        spacing = _checks.spacing(arguments.spacing, len(stored.shape))
        return Source(dataclasses.replace(stored, spacing=spacing), stored, arguments)

    @property
    def options(self) -> ReadOptions:
        """For the files that go with it."""
        most, as_depth = self.arguments.max_voxels, self.arguments.time_as_depth
        anywhere = self.arguments.match is not None
        return ReadOptions(
            None, most, time_as_depth=as_depth, beside=self.picture, anywhere=anywhere
        )

    def in_its_spacing(self, found: Picture) -> Picture:
        """For what has been laid on it."""
        return dataclasses.replace(found, spacing=self.picture.spacing)

    def lay(self, found: Picture, how: Placing) -> Picture:
        """A file that was written under ``--spacing`` has that one, and any other the header's."""
        own, given = found.spacing or (), self.picture.spacing or ()
        overridden = len(own) == len(given) and np.allclose(sorted(own), sorted(given), rtol=1e-4)
        how = how._replace(match=how.match or self.arguments.match)
        return laid_on(found, self.picture if overridden else self.stored, how)

    def labels(self, path: Path) -> Picture:
        found = read_labels(path, self.options)
        return self.lay(found, Placing())

    def layers(self, path: Path) -> Picture:
        """Labels that follow the image's edges, and may overlap."""
        return self.lay(read_layers(path, self.options), Placing(outlined=True))

    def values(self, path: Path) -> Picture:
        """A map, which fits as it is unless its geometry says how."""
        found = read_stored(path, dataclasses.replace(self.options, labels=True))
        return self.lay(found, Placing(labels=False, stretch="none"))


def _finer_shape(picture: Picture, arguments: Namespace) -> tuple[int, ...]:
    own, factors = picture.shape, arguments.scale or (1,)
    if arguments.isotropic and not picture.spacing:
        raise ValueError("it has no spacing for --isotropic; pass --spacing.")
    if arguments.isotropic and picture.spacing:
        factors = np.divide(picture.spacing, min(picture.spacing))
    if len(arguments.shape or factors) not in (len(own), len(own) if arguments.shape else 1):
        raise ValueError(f"it has shape {own}; give --shape or --scale a number for each axis.")
    sizes = np.array(arguments.shape or np.multiply(own, factors))
    if not (np.isfinite(sizes) & (sizes >= own)).all():
        raise ValueError(f"it has shape {own}; --shape and --scale can only make that larger.")
    return tuple(round(size) for size in sizes)
