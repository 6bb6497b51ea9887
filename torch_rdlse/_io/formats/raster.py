"""PNG, JPEG and BMP, through Pillow."""

from pathlib import Path
from typing import Any

import numpy as np

from ..._arrays import pillow_pixels, plain_colours
from ..labels.colours import painted, palette_of, with_alpha
from ..picture import Axes, Colours, Picture, ReadOptions, check_size
from .tags import (
    CENTIMETRE,
    INCH,
    ORIENTATION,
    RESOLUTION_UNIT,
    X_RESOLUTION,
    Y_RESOLUTION,
    upright,
)


def _pixels(image: Any, path: Path, options: ReadOptions) -> np.ndarray:
    if image.format == "PNG" and str(image.tile[0].args).endswith(("A;16B", "RGB;16B")):
        import imagecodecs  # Pillow keeps only the high byte of 16-bit colour

        pixels = Axes(2).arrange(imagecodecs.png_decode(path.read_bytes()))
    elif options.alpha and image.mode in ("LA", "RGBA"):
        pixels = Axes(2).arrange(np.asarray(image))
    else:
        return Axes(0).arrange(pillow_pixels(image, labels=options.labels))
    alpha = len(pixels) in (2, 4)
    return with_alpha(pixels) if alpha and options.alpha else plain_colours(pixels, alpha=alpha)


def _palette(image: Any) -> Colours:
    image.apply_transparency()
    mode = "RGBA" if image.palette.mode == "RGBA" else "RGB"
    rows = np.reshape(image.getpalette(mode), (-1, len(mode))).tolist()
    return Colours(dict(enumerate(map(tuple, rows))), True)


def read(path: Path, options: ReadOptions) -> Picture:
    """The pixels are turned as their EXIF says."""
    from PIL import Image

    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None  # ours applies instead
    try:
        image = Image.open(path)
    finally:
        Image.MAX_IMAGE_PIXELS = limit
    with image:
        check_size(image.size[::-1], len(image.getbands()), options)
        if image.format == "PNG" and getattr(image, "n_frames", 1) > 1:
            raise ValueError("it is an animation; save one frame, or a TIFF stack.")
        pixels, orientation = _pixels(image, path, options), image.getexif().get(ORIENTATION)
        colours = _palette(image) if options.labels and image.mode == "P" else None
        tags: dict[int, Any] = {ORIENTATION: 1} if orientation else {}
        if all(dots := image.info.get("dpi", (0, 0))):
            x, y = map(float, dots[::-1] if orientation in (5, 6, 7, 8) else dots)
            tags |= {X_RESOLUTION: x, Y_RESOLUTION: y, RESOLUTION_UNIT: INCH}
    return Picture(upright(pixels, orientation or 1), tags=tags, colours=colours)


def can_hold(kind: str, array: np.ndarray, colours: Colours | None) -> bool:
    """Whether the format of this suffix can."""
    if colours and not colours.indexed:
        return kind == ".png" or all(len(x) == 3 and max(x) < 256 for x in colours.table.values())
    return array.dtype == np.uint8 or (array.dtype == np.uint16 and kind == ".png")


def write(path: Path, array: np.ndarray, like: Picture, colours: Colours | None = None) -> None:
    from PIL import Image

    tags, options = like.tags or {}, dict[str, Any]()
    if colours and not colours.indexed:
        array = painted(array, colours)
    if array.ndim == 3 and array.dtype == np.uint16:
        import imagecodecs

        path.write_bytes(imagecodecs.png_encode(array))
        return
    image = Image.fromarray(array)
    if colours and colours.indexed and array.dtype == np.uint8:
        palette = palette_of(colours)
        image.putpalette(palette[:, :3].tobytes())
        if palette.shape[1] == 4:
            options["transparency"] = palette[:, 3].tobytes()
    if inches := {INCH: 1, CENTIMETRE: 2.54}.get(tags.get(RESOLUTION_UNIT, 1)):
        options["dpi"] = tags[X_RESOLUTION] * inches, tags[Y_RESOLUTION] * inches
    if tags.get(ORIENTATION, 1) != 1:
        exif = Image.Exif()
        exif[ORIENTATION] = int(tags[ORIENTATION])
        options["exif"] = exif.tobytes()
    image.save(path, **options)
