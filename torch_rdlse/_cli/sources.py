"""Reading one input, and the files that go with it."""

import contextlib
import dataclasses
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from .. import _checks
from .._io.companions import laid_on, read_labels, read_stored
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


class Source(NamedTuple):
    picture: Picture
    stored: Picture  # with its header's spacing, whatever ``--spacing`` says
    arguments: Namespace

    @staticmethod
    def at(path: Path, arguments: Namespace) -> "Source":
        options = ReadOptions(
            arguments.channel_axis, arguments.max_voxels, time_as_depth=arguments.time_as_depth
        )
        if arguments.command == "fill" and not arguments.labels:
            return Source.of(read_labels(path, options), arguments)
        if arguments.command != "smooth":
            return Source.of(read(path, options), arguments)
        source = Source.of(read_labels(path, options), arguments)
        shape = _finer_shape(source.picture, arguments)
        check_size(shape, 1, options)
        finer = on_finer_grid(source.picture, shape)
        stored = on_finer_grid(source.stored, shape) if arguments.spacing else finer
        return Source(finer, stored, arguments)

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
        return ReadOptions(max_voxels=most, time_as_depth=as_depth, beside=self.picture)

    def lay(self, found: Picture, how: Placing) -> Picture:
        """A file that was written under ``--spacing`` has that one, and any other the header's."""
        own, given = found.spacing or (), self.picture.spacing or ()
        overridden = len(own) == len(given) and np.allclose(sorted(own), sorted(given), rtol=1e-4)
        how = how._replace(match=how.match or self.arguments.match)
        return laid_on(found, self.picture if overridden else self.stored, how)

    def labels(self, path: Path) -> Picture:
        found = read_labels(path, self.options)
        return self.lay(found, Placing())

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
