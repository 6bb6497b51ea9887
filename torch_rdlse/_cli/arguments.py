"""The flags."""

import argparse
import math
from pathlib import Path
from typing import Any

from .. import GAC, ChanVese, EdgeBased, Threshold, __version__
from .._doctor.trials import GROUPS
from .._io.capacity import MASKS
from .._io.declarations import DECLARED
from .._io.matching import MATCHES
from .._io.picture import MAX_VOXELS
from .._io.shapes import MESHES

MODELS = {"chan-vese": ChanVese, "gac": GAC, "edge-based": EdgeBased, "threshold": Threshold}
MODEL_FLAGS = {
    "mu": "chan-vese: raise it for a smoother contour",
    "nu": "chan-vese: positive shrinks the region",
    "lambda1": "chan-vese: raise it for a more uniform, smaller inside",
    "lambda2": "chan-vese: raise it for a more uniform outside",
    "window": "chan-vese: take the means in a box of this odd side",
    "balloon": "gac, edge-based: positive grows, negative shrinks (with --seed it grows)",
    "length": "edge-based: raise it for a smoother contour",
    "sigma": "gac, edge-based: the blur before edges are found",
    "threshold": "gac, edge-based: raise it to ignore weaker edges",
    "lower": "threshold: in the image's units (default: from the start; --lower=-inf for none)",
    "upper": "threshold: likewise (inf for none)",
    "curvature": "threshold, gac: raise it against leaks, lower it for thin parts",
}
MAPS = {
    "edge": "gac, edge-based: an edge indicator, 0 (black) on an edge, else 1; or a folder",
    "speed": "gac, edge-based: --balloon as a map of signed numbers; or a folder",
}
CARRIERS = ("prediction", "labels", "scribbles", "init")  # the result has the first one's labels
COMPANIONS = (*CARRIERS, "roi", *MAPS)  # they name a file for each input
EXTRAS = {
    "overlay": "the outline over the image, or over a volume's middle slice",
    "gif": "an animation of the evolution",
    "phi": "the level set, as float32",
    "contours": "an image's contours, as GeoJSON",
    "mesh": "a volume's surfaces",
}
_SEGMENT_EXAMPLES = """examples:
  rdlse segment cells.png -o mask.png --overlay
  rdlse segment scans/ -o masks/ --csv masks/summary.csv --resume
  rdlse segment ct.nii.gz -o lesion.nii.gz --model gac --seed 40,120,96 --mesh
  rdlse segment ct.nii.gz -o liver.nii.gz --lower 40 --upper 120 --seed 40,120,96
  rdlse segment scans/ --init clicks/ --edge edges/ --speed speeds/ -o masks/
  rdlse segment photo.jpg --scribbles strokes.png -o labels.png
  rdlse segment nuclei/ --instances -o labels/ --csv objects.csv
  rdlse segment new/ --weights model.pt -o found/
"""
_REFINE_EXAMPLES = """examples:
  rdlse refine photo.jpg --prediction rough.png --pretrained -o mask.png
  rdlse refine photo.jpg --prediction polygon.png --reach 8 -o mask.png
  rdlse refine images/ --prediction logits/ -o masks/ --overlay
  rdlse refine images/ --prediction instances.json -o refined.json
  rdlse refine ct.nrrd --prediction rough.seg.nrrd -o fine.seg.nrrd --csv sizes.csv
  rdlse refine series/ --prediction seg.dcm -o refined.dcm --mesh-format stl
"""
_MEASURE_EXAMPLES = """examples:
  rdlse measure labels.nii.gz --csv sizes.csv
  rdlse measure instances.json --csv objects.csv
  rdlse measure images/ --labels labels/ --csv sizes.csv
"""
_SMOOTH_EXAMPLES = """examples:
  rdlse smooth blocky.png -o smooth.png --contours --tolerance 0.3
  rdlse smooth organs.nii.gz -o fine.nii.gz --isotropic --mesh
  rdlse smooth labels/ -o large/ --scale 4
"""
_FILL_EXAMPLES = """examples:
  rdlse fill scan.nii.gz --labels sparse.nii.gz -o full.nii.gz
  rdlse fill scan.nii.gz --labels sparse.nii.gz --axis 0 --slices 11,58 -o full.nii.gz
  rdlse fill movie.tif --labels keyframes.tif --extend all -o tracked.tif
  rdlse fill sparse.nii.gz -o full.nii.gz
"""
_EVALUATE_EXAMPLES = """examples:
  rdlse evaluate images/ --prediction rough/ --masks true/
  rdlse evaluate scans/ --prediction logits/ --masks true/ --weights mine.pt -o report/
  rdlse evaluate images/ --masks true/ --weights model.pt
"""
_FIT_EXAMPLES = """examples:
  rdlse fit images/ --prediction rough/ --masks true/ -o mine.pt
  rdlse refine new/ --prediction new_rough/ --weights mine.pt -o masks/

  rdlse fit images/ --masks true/ -o model.pt
  rdlse segment new/ --weights model.pt -o found/
"""


def _numbers(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not numbers such as 3,1,1") from None


def _box(text: str) -> tuple[slice, ...]:
    try:
        bounds = [part.split(":") for part in text.split(",")]
        return tuple(slice(int(a) if a else None, int(b) if b else None) for a, b in bounds)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not ranges such as 10:90,5:60") from None


def _axis(text: str) -> int | str:
    if text != "none" and not text.removeprefix("-").isdigit():
        raise argparse.ArgumentTypeError(f"{text!r} is neither an axis number nor 'none'")
    return text if text == "none" else int(text)


def _count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive integer")
    return int(text)


def _indices(text: str) -> list[int]:
    if not all(part.strip().isdigit() for part in text.split(",")):
        raise argparse.ArgumentTypeError(f"{text!r} is not indices such as 0,8,16")
    return [int(part) for part in text.split(",")]


def _extent(text: str) -> int | bool:
    if text != "all" and not text.isdigit():
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number of slices nor 'all'")
    return text == "all" or int(text)


def _distance(text: str) -> float:
    numbers = _numbers(text)
    if len(numbers) != 1 or not 0 <= numbers[0] < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0")
    return numbers[0]


def _length(text: str) -> float:
    if (length := _distance(text)) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return length


def _command(commands: Any, name: str, summary: str, examples: str) -> tuple[Any, Any]:
    """Its parser, and the ``add_argument`` of its inputs, which has those of every command."""
    parser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary.capitalize()}. Axes are in array order: (slice,) row, column.",
        epilog=examples,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument_group("input").add_argument
    kind = "LABELS" if name in ("smooth", "measure") else "IMAGE"
    add("inputs", nargs="+", type=Path, metavar=kind, help="files, folders or DICOM folders")
    add("--channel-axis", type=_axis, metavar="N|none", help="settles slices against channels")
    add("--time-as-depth", action="store_true", help="read a stack's frames as slices")
    add("--spacing", type=_numbers, metavar="[Z,]Y,X", help="in place of the header's")
    meaning = "how other files lie on the image (default: by position, if both have one); "
    meaning += "shown and stored are for a photograph with an EXIF rotation"
    add("--match", choices=MATCHES, help=meaning)
    add("--max-voxels", type=_count, default=MAX_VOXELS, metavar="N", help="default: 1024^3")
    return parser, add


def _add_running(parser: argparse.ArgumentParser, *, of_images: bool) -> Any:
    add = parser.add_argument_group("running").add_argument
    if of_images:
        add("--as-is", action="store_true", help="take no pixel for a hot one, or for padding")
        add("--device", default="cpu", help="cpu (default), cuda, cuda:1, mps")
    add("--backend", choices=("auto", "torch", "fused"), default="auto")
    add("-q", "--quiet", action="store_true", help="print only results, errors and warnings")
    return add


def _add_backbone(
    add: Any, meaning: str = "where the model's backbone is, if it has moved"
) -> None:
    add("--backbone", metavar="NAME|FOLDER", help=meaning)


def _add_prediction(parser: argparse.ArgumentParser, *, required: bool = True) -> Any:
    add = parser.add_argument_group("prediction").add_argument
    meaning = "a file, or a folder with the images' names"
    add("--prediction", type=Path, required=required, metavar="PATH", help=meaning)
    add("--kind", choices=("mask", "probability", "logits"), help="default: told from the values")
    add("--align-corners", action="store_true", help="for a network trained with this option")
    return add


def _example_command(commands: Any, name: str, summary: str, examples: str, weights: str) -> Any:
    """The ``add_argument`` of the outputs of a command that reads true masks."""
    parser, add = _command(commands, name, summary, examples)
    meaning = "the true masks, with the images' names; an image with none is passed over"
    add("--masks", type=Path, required=True, metavar="PATH", help=meaning)
    meaning = "the value of unlabelled pixels in --masks (default: 255, beside small labels)"
    add("--ignore", type=float, metavar="VALUE", help=meaning)
    _add_prediction(parser, required=False)("--weights", type=Path, metavar="FILE", help=weights)
    add = _add_running(parser, of_images=True)
    if name == "fit":
        _add_backbone(add, "with no --prediction (default: facebook/dinov2-small)")
        add("--updates", type=_count, metavar="N", help="default: by the number of masks")
        add("--seed", type=int, default=0, metavar="N", help="of the folds and the crops (0)")
    else:
        _add_backbone(add)
    add = parser.add_argument_group("output").add_argument
    add("--overwrite", action="store_true", help="replace existing outputs")
    return add


def _file_command(commands: Any, name: str, summary: str, examples: str) -> Any:
    (parser, add) = _command(commands, name, summary, examples)
    of_images = name not in ("smooth", "fill")
    if name != "fill":
        add("--roi", type=Path, metavar="PATH", help="a mask of where to work, or a folder of them")
    if of_images:
        meaning = "the value of undecided pixels in --prediction, --init and --scribbles"
        add("--ignore", type=float, metavar="VALUE", help=meaning)

    output = parser.add_argument_group("output")
    add = output.add_argument
    add("-o", "--output", type=Path, required=True, help="a mask file, or a folder")
    formats = [kind[1:] for kind in MASKS]
    add("--format", choices=formats, help="of the masks in a folder (default: the input's)")
    for flag, meaning in EXTRAS.items():
        add(f"--{flag}", action="store_true", help=f"also write {meaning}")
    add("--mesh-format", choices=MESHES, help="obj is one file, and the others one for each label")
    add("--split", action="store_true", help="write a mask for each label, under its name")
    meaning = "simplify polygons by up to so many pixels, and meshes by so many units of spacing"
    add("--tolerance", type=_distance, default=0.0, metavar="X", help=meaning)
    meaning = "what lies at (0, 0) in GeoJSON; corner lines up in QuPath"
    add("--pixel-origin", choices=("centre", "corner"), default="centre", help=meaning)
    meaning = "of the GeoJSON; physical gives a GeoTIFF's map coordinates"
    add("--coordinates", choices=("pixels", "physical"), default="pixels", help=meaning)
    add("--csv", type=Path, metavar="FILE", help="a summary with the size of each label")
    add = output.add_mutually_exclusive_group().add_argument
    add("--overwrite", action="store_true", help="replace existing outputs")
    add("--resume", action="store_true", help="keep existing outputs and write the missing ones")

    add = parser.add_argument_group("the result's shape").add_argument
    for flag, meaning in DECLARED.items():
        add(f"--{flag}", metavar="A:B" if flag == "encloses" else "N", help=meaning)

    add = _add_running(parser, of_images=of_images)
    if of_images:
        add("--keep-topology", action="store_true", help="keep the start's parts, holes, handles")
        add("--batch-size", type=_count, default=8, metavar="N", help="of equal-sized images (8)")
    else:
        parser.set_defaults(device="cpu", batch_size=1, instances=False, as_is=False)
    return parser


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rdlse",
        description="Level-set segmentation of images and volumes.",
        epilog="Start with: rdlse demo. Each command's --help has examples.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    add = commands.add_parser("demo", help="segment scikit-image's coins").add_argument
    add("-o", "--output", type=Path, default=Path("rdlse-demo"), help="default: rdlse-demo")
    add("--overwrite", action="store_true", help="replace the files of an earlier demo")

    segment = _file_command(commands, "segment", "segment images", _SEGMENT_EXAMPLES)
    add = segment.add_argument_group("model").add_argument
    add("--model", choices=MODELS, help="default: Chan-Vese, weighted by the image's noise")
    for flag, meaning in MODEL_FLAGS.items():
        add(f"--{flag}", type=int if flag == "window" else float, metavar="X", help=meaning)
    for flag, meaning in MAPS.items():
        add(f"--{flag}", type=Path, metavar="PATH", help=meaning)
    meaning = "clip the image to this range first, in its own units"
    add("--intensity-window", type=float, nargs=2, metavar=("LOW", "HIGH"), help=meaning)
    add("--scheme", choices=("stable", "upwind"), help="default: by the model")
    add("--weights", type=Path, metavar="FILE", help="a model from rdlse fit, in place of these")
    _add_backbone(add)
    add("--phases", type=_count, metavar="K", help="split into K labels, darkest first")
    add("--scribbles", type=Path, metavar="PATH", help="painted labels to spread, or a folder")
    add("--instances", action="store_true", help="a label for each object; --seed or --init seeds")
    add("--track", action="store_true", help="carry each frame's labels on to start the next")
    add("--max-steps", type=_count, default=5000, metavar="N", help="5000 in every mode")
    add = segment.add_argument_group("start").add_mutually_exclusive_group().add_argument
    add("--init", type=Path, metavar="PATH", help="a mask or phi, or a folder")
    add("--box", type=_box, metavar="Y0:Y1,X0:X1")
    add("--seed", type=_numbers, action="append", metavar="Y,X", help="may be repeated")

    refine = _file_command(commands, "refine", "improve saved predictions", _REFINE_EXAMPLES)
    add = _add_prediction(refine)
    add("--instances", action="store_true", help="the labels are separate objects, not classes")
    add("--multilabel", action="store_true", help="each channel is a mask, and they may overlap")
    add("--pretrained", action="store_true", help="use the pretrained refiner: better, and slower")
    add("--weights", type=Path, metavar="FILE", help="the same, with weights from rdlse fit")
    meaning = "how many pixels a hard mask's outlines may be off (default: estimated)"
    add("--reach", type=_length, metavar="X", help=meaning)
    add("--new-holes", action="store_true", help="let holes open anywhere, for lace and spokes")
    add("--caution", type=_distance, metavar="X", help="raise it to leave more as it is")
    add("--steps", type=_count, metavar="N", help="more steps move the boundary further")
    add("--region", type=float, metavar="X", help="raise it to trust the image more")
    add("--mu", type=float, metavar="X", help="raise it for a smoother boundary")
    add("--window", type=int, metavar="N", help="the odd side of the box for the means")

    smooth = _file_command(commands, "smooth", "take the staircase off masks", _SMOOTH_EXAMPLES)
    meaning = "the size of the mask's blocks, in place of the one that is found"
    smooth.add_argument("--block", type=_numbers, metavar="[Z,Y,]X", help=meaning)
    add = smooth.add_argument_group("a finer grid").add_mutually_exclusive_group().add_argument
    add("--scale", type=_numbers, metavar="[Z,Y,]X", help="enlarge by this factor, or these")
    add("--shape", type=_numbers, metavar="[Z,]Y,X", help="enlarge to this shape")
    add("--isotropic", action="store_true", help="make every axis as fine as the finest")

    fill = _file_command(commands, "fill", "label the slices between drawn ones", _FILL_EXAMPLES)
    add = fill.add_argument_group("slices").add_argument
    meaning = "the drawn slices or frames, or a folder (default: the input, and no image is used)"
    add("--labels", type=Path, metavar="PATH", help=meaning)
    add("--axis", type=int, metavar="N", help="along which they were drawn (default: found)")
    add("--slices", type=_indices, metavar="I,J", help="count these as drawn, even if empty")
    add("--extend", type=_extent, metavar="N|all", help="go on beyond the first and the last")

    measure, add = _command(commands, "measure", "give the size of each label", _MEASURE_EXAMPLES)
    meaning = "labels, or a folder, for which the inputs are the images (default: the inputs)"
    add("--labels", type=Path, metavar="PATH", help=meaning)
    add("--ignore", type=float, metavar="VALUE", help="the value of unlabelled pixels")
    add = measure.add_argument_group("output").add_argument
    add("--csv", type=Path, metavar="FILE", help="a row for each label (default: only printed)")
    add("--overwrite", action="store_true", help="replace an existing file")
    add("-q", "--quiet", action="store_true", help="print only results, errors and warnings")
    measure.set_defaults(device="cpu")

    summary, weights = (
        "score the refiner, or a model, on your masks",
        "also score these, from rdlse fit",
    )
    add = _example_command(commands, "evaluate", summary, _EVALUATE_EXAMPLES, weights)
    add("-o", "--output", type=Path, metavar="FOLDER", help="for a CSV file and a picture")

    summary, weights = (
        "tune the refiner on your masks, or with no predictions train a model",
        "start from these, not the shipped ones",
    )
    add = _example_command(commands, "fit", summary, _FIT_EXAMPLES, weights)
    add("-o", "--output", type=Path, required=True, metavar="FILE", help="for --weights")

    groups = f"of kernels: {', '.join(GROUPS)} (default: all)"
    summary = "print versions and devices, and check and time the kernels, for a bug report"
    add = commands.add_parser("doctor", help=summary, description=summary).add_argument
    add("groups", nargs="*", metavar="GROUP", help=groups)
    add("--device", help="such as cpu or cuda:1 (default: each one that there is)")

    summary = "fill the cache of kernels ahead of time, as in a container's build"
    add = commands.add_parser("compile", help=summary, description=summary).add_argument
    add("groups", nargs="*", metavar="GROUP", help=groups)
    add("--device", default="cpu", help="a GPU must be present to compile for it (default: cpu)")
    return parser
