"""Images with their predictions and true masks, from files, for ``rdlse evaluate`` and ``fit``."""

from argparse import Namespace
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from .._io.geometry import conversion
from .._io.labels.coding import ignored_label
from .._io.labels.constants import LABELS
from .._io.picture import Picture
from .._io.segmentations import coco
from .._io.table import Colours, Label, background_of
from .._labels import label_values
from .classes import Classes, layer_by_layer
from .items import frames_of
from .pairing import Pair, listed, paired, sources_in
from .refining import read_prediction
from .sources import Source, naming, say_reading, warning_of

_UNLABELLED = 255  # as ``evaluate`` and ``fit`` take it
_IGNORED = -1


class Example(NamedTuple):
    """An image or a volume, or one frame of a time-lapse."""

    name: str
    picture: Picture
    prediction: np.ndarray  # (K, *S') logits, (1, *S') labels, or empty
    labels: np.ndarray  # (1, *S)

    @property
    def is_label_map(self) -> bool:
        return self.prediction.dtype.kind != "f"


class Examples(NamedTuple):
    """Their labels are classes from 0, which is the background."""

    examples: list[Example]
    values: dict[int, int]  # that each class has in the masks
    paths: list[Path]  # of all files that were read
    colours: Colours | None = None  # of the masks
    named: Mapping[int, Label] = MappingProxyType({})  # what their files say of the values

    def triples(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        return [
            (
                x.prediction if x.is_label_map else x.prediction[None],
                x.picture.pixels[None],
                x.labels,
            )
            for x in self.examples
        ]

    @property
    def unit(self) -> str | None:
        return next((x.picture.unit for x in self.examples if x.picture.unit), None)

    def spacings(self) -> list[Any]:
        """All in one :attr:`unit`."""
        return [
            x.spacing and [h * conversion(x.unit, self.unit) for h in x.spacing]
            for x in (example.picture for example in self.examples)
        ]


def _examples(
    name: str, image: Picture, true: Picture, given: Picture | None, ignore: float | None
) -> Iterator[Example]:
    """One for each frame, and for each layer of classes that overlap."""
    layers = layer_by_layer(true, given)
    for layer, (masks, prediction) in enumerate(layers):
        for frame, (picture, labels) in enumerate(
            zip(frames_of(image), frames_of(masks), strict=True)
        ):
            own = frames_of(prediction)[frame] if prediction else None
            predicted = np.empty(0) if own is None else own.pixels
            yield Example(
                name + f", frame {frame}" * image.timed + f", layer {layer}" * (len(layers) > 1),
                picture,
                _whole(own) if own and predicted.dtype.kind != "f" else predicted,
                _whole(labels, ignore, swap=own is not None),
            )


def read_examples(arguments: Namespace, values: list[int] | None = None) -> Examples:
    """With no predictions, ``values`` are those of a model's classes; or else the masks' own."""
    matched, found, classes = _matched(arguments), list[Example](), Classes()
    colours: Colours | None = None
    for (image, channels), prediction, mask in matched:
        with naming(image), warning_of(image):
            source, given = Source.at(image, arguments, channels=channels, beside=[mask]), None
        with naming(mask), warning_of(mask):
            true = classes.of(source.layers(mask))
        say_reading(mask, true, arguments)
        if prediction:
            with naming(prediction), warning_of(prediction):
                given = classes.of(read_prediction(prediction, source, arguments.kind, None))
                if given.pixels.dtype.kind != "f":
                    _check_whole(given.pixels)
            say_reading(prediction, given, arguments)
        with naming(mask), warning_of(mask):
            _check_whole(true.pixels)
            found += _examples(image.name, source.picture, true, given, arguments.ignore)
        if true.colours:
            table = (colours.table if colours else {}) | true.colours.table
            colours = Colours(table, true.colours.indexed)
    if arguments.prediction:
        examples = _as_classes(found, arguments)
    else:
        examples = _as_own_classes(found, arguments, values, colours)
    paths = [x for image, *own in matched for x in (image[0], *image[1], *own) if x]
    return examples._replace(paths=paths, named=classes.named)


def _matched(arguments: Namespace) -> list[tuple[tuple[Path, tuple[Path, ...]], Path | None, Path]]:
    """Each image that has a mask, its prediction and that mask. The others are passed over."""
    images = sources_in(arguments.inputs, arguments.masks)
    pairs, predicted = paired(images, arguments.masks), {}
    if arguments.prediction:
        predicted = {x.source: x.candidates for x in paired(images, arguments.prediction)}
    is_plain = not any(x.is_dir() or coco.file_of(x) for pair in pairs for x in pair.candidates)
    listing = listed(arguments.masks, labels=True) if is_plain else []
    inputs = {x for x in images if x.parent == arguments.masks}
    owners: dict[Path, list[Pair]] = {mask: [] for mask in listing if mask not in inputs}
    for pair in pairs:
        if len(own := pair.candidates) > 1:
            raise ValueError(
                f"{arguments.masks} has {len(own)} masks for {pair.source}; it needs one."
            )
        for mask in own:
            owners.setdefault(mask, []).append(pair)
    if not owners:
        raise ValueError(f"{arguments.masks} holds no masks. Subfolders are not searched.")
    for mask, found in owners.items():
        if len(found) != 1:
            raise ValueError(
                f"{mask} matches {len(found) or 'none'} of the images. Give a folder of masks, "
                "each with the name of its image, or with that and _mask."
            )
        if arguments.prediction and len(own := predicted.get(found[0].source, [])) != 1:
            raise ValueError(
                f"{arguments.prediction} has {len(own)} predictions for {found[0].source}; "
                "it needs one."
            )
    matched = [
        ((x.source, x.channels), predicted[x.source][0] if predicted else None, mask)
        for mask, (x,) in owners.items()
    ]
    if arguments.prediction and len({prediction for _, prediction, _ in matched}) < len(matched):
        raise ValueError("There are several images, so --prediction must name a folder.")
    return matched


def _check_whole(pixels: np.ndarray) -> None:
    if pixels.min() < 0 or (pixels.dtype.kind == "f" and (pixels % 1 != 0).any()):
        raise ValueError("its labels must be whole numbers from 0.")


def _whole(found: Picture, ignore: float | None = None, *, swap: bool = True) -> np.ndarray:
    """As signed integers. With ``swap``, the background is at 0."""
    pixels, background = found.pixels, background_of(found.pixels, found.colours)
    labels = pixels.astype(np.min_scalar_type(-1 - max(int(pixels.max()), _UNLABELLED)))
    if swap:
        labels[pixels == 0], labels[pixels == background] = background, 0
    labels[pixels == ignored_label(ignore, found.colours)] = _IGNORED
    return labels


def _objects(maps: list[np.ndarray]) -> list[int]:
    return sorted({int(value) for x in maps for value in label_values(x) if value > 0})


def _true_objects(examples: list[Example], arguments: Namespace, known: list[int]) -> list[int]:
    """255 is unlabelled beside small labels, unless it is among the ``known``."""
    true = _objects([x.labels for x in examples])
    is_void = len(true) > 1 and true[-1] == _UNLABELLED and true[-2] < LABELS.small_labels
    if is_void and arguments.ignore is None and _UNLABELLED not in known:
        true.pop()
    if not true:
        raise ValueError(f"No mask in {arguments.masks} has a labelled object; check --ignore.")
    return true


def _as_own_classes(
    examples: list[Example], arguments: Namespace, values: list[int] | None, colours: Colours | None
) -> Examples:
    true = _true_objects(examples, arguments, values or [])
    true = [0] * any((x.labels == 0).any() for x in examples) + true
    if values is None:
        _check_count(true)
        first = background_of(examples[0].labels, colours)
        values = sorted(true, key=lambda value: value != first)
    elif unknown := sorted({*true} - {*values}):
        raise ValueError(
            f"The masks have the labels {_some(unknown)}, which the model never saw; it knows "
            f"{_some(values)}. Name the value of unlabelled pixels with --ignore, or fit again."
        )
    classes = {value: k for k, value in enumerate(values)}
    converted = [x._replace(labels=_mapped(x.labels, classes)) for x in examples]
    return Examples(converted, dict(enumerate(values)), [], colours)


def _check_count(values: list[int]) -> None:
    if len(values) >= _UNLABELLED:
        raise ValueError(
            f"{len(values)} labels are too many for classes; give each kind one value."
        )


def _as_classes(examples: list[Example], arguments: Namespace) -> Examples:
    """Values mean the same in all files. But those of one mask may differ between the two kinds."""
    if len({len(x.prediction) * (not x.is_label_map) for x in examples}) > 1:
        raise ValueError("The predictions differ in kind or in their classes; say which by --kind.")
    predicted = _objects([x.prediction for x in examples if x.is_label_map])
    true = _true_objects(examples, arguments, predicted[1:])
    if examples[0].is_label_map:
        of_masks, of_predictions = _shared_classes(true, predicted)
    else:
        of_masks, of_predictions = _channels(true, max(len(examples[0].prediction), 2)), {}
    converted = [
        x._replace(
            prediction=_mapped(x.prediction, of_predictions) if x.is_label_map else x.prediction,
            labels=_mapped(x.labels, of_masks),
        )
        for x in examples
    ]
    return Examples(
        converted, {k: x for own in (of_predictions, of_masks) for x, k in own.items()}, []
    )


def _shared_classes(true: list[int], predicted: list[int]) -> tuple[dict[int, int], dict[int, int]]:
    if len(true) == 1 >= len(predicted):
        return {true[0]: 1}, dict.fromkeys(predicted, 1)
    if not {*true} & {*predicted}:
        raise ValueError(
            f"The masks have the labels {_some(true)} and the predictions {_some(predicted)}. "
            "Give a class the same value in both, and name that of unlabelled pixels with --ignore."
        )
    _check_count(values := sorted({*true, *predicted}))
    classes = {x: k for k, x in enumerate(values, 1)}
    return {x: classes[x] for x in true}, classes


def _channels(true: list[int], count: int) -> dict[int, int]:
    if true[-1] < count:
        return {x: x for x in true}
    if len(true) == count - 1:
        return {x: k for k, x in enumerate(true, 1)}
    raise ValueError(
        f"The masks have the labels {_some(true)} beside the background, and the predictions know "
        f"{count - 1}. Number them from 1, and name the value of unlabelled pixels with --ignore."
    )


def _some(values: list[int]) -> str:
    return ", ".join(map(str, values[:8])) + ", ..." * (len(values) > 8) or "none"


def _mapped(labels: np.ndarray, classes: dict[int, int]) -> np.ndarray:
    """Any other value is unlabelled."""
    values = label_values(labels)
    table = np.array([({0: 0} | classes).get(int(x), _UNLABELLED) for x in values], np.uint8)
    return table[np.searchsorted(values, labels)]
