"""PNG, JPEG, BMP, GIF and WebP, through Pillow."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from ..._arrays import pillow_pixels, plain_colours
from ..labels.colours import painted, palette_of, with_alpha
from ..picture import Axes, Colours, Picture, ReadOptions, check_size, suffix
from .tags import (
    CENTIMETRE,
    INCH,
    ORIENTATION,
    RESOLUTION_UNIT,
    X_RESOLUTION,
    Y_RESOLUTION,
    upright,
)

_NEARLY_GREY = 4  # levels between the channels of grey that was saved as lossy colour


def is_lossy(path: Path) -> bool:
    if suffix(path) != ".webp" or not path.is_file():
        return suffix(path) in (".jpg", ".jpeg")
    with path.open("rb") as file:
        file.seek(12)
        while (head := file.read(8))[:3] != b"VP8" or head[:4] == b"VP8X":
            if len(head) < 8:
                return False
            file.seek((int.from_bytes(head[4:], "little") + 1) // 2 * 2, 1)
    return head[:4] == b"VP8 "


def is_animation(path: Path) -> bool:
    from PIL import Image

    with (
        contextlib.suppress(OSError, ValueError, Image.DecompressionBombError),
        Image.open(path) as image,
    ):
        return bool(getattr(image, "is_animated", False))
    return False


def _has_own_indices(image: Any) -> bool:
    """GIF stores all pictures with a palette, in any order. One of labels begins with no colour."""
    if image.mode != "P" or image.format != "GIF":
        return bool(image.mode == "P")
    palette = np.reshape(image.getpalette(), (-1, 3))
    used = palette[[index for _, index in image.getcolors() if index < len(palette)]]
    begins_blank = not palette[0].any() or image.info.get("transparency") == 0
    return begins_blank and bool(np.ptp(used, axis=1).any())


def _pixels(image: Any, path: Path, options: ReadOptions) -> np.ndarray:
    if image.format == "PNG" and str(image.tile[0].args).endswith(("A;16B", "RGB;16B")):
        import imagecodecs  # Pillow keeps only the high byte of 16-bit colour

        pixels = Axes(2).arrange(imagecodecs.png_decode(path.read_bytes()))
    elif image.mode == "P" and options.labels and not _has_own_indices(image):
        return _pixels(image.convert("RGBA"), path, options)
    elif options.alpha and image.mode in ("LA", "RGBA"):
        pixels = Axes(2).arrange(np.asarray(image))
    elif image.format == "WEBP" and image.mode == "RGB" and is_lossy(path):
        is_grey = np.ptp(np.asarray(image), axis=2).max() <= _NEARLY_GREY
        return Axes(0).arrange(pillow_pixels(image.convert("L") if is_grey else image))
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
        if image.format in ("PNG", "GIF", "WEBP") and getattr(image, "n_frames", 1) > 1:
            raise ValueError("it is an animation; save one frame, or a TIFF stack.")
        pixels, orientation = _pixels(image, path, options), image.getexif().get(ORIENTATION)
        colours = _palette(image) if options.labels and _has_own_indices(image) else None
        tags: dict[int, Any] = {ORIENTATION: 1} if orientation else {}
        if all(dots := image.info.get("dpi", (0, 0))):
            x, y = map(float, dots[::-1] if orientation in (5, 6, 7, 8) else dots)
            tags |= {X_RESOLUTION: x, Y_RESOLUTION: y, RESOLUTION_UNIT: INCH}
    turn = orientation if orientation and orientation in range(2, 9) else 1
    return Picture(upright(pixels, turn), tags=tags, colours=colours, turn=turn)


def can_hold(kind: str, depth: np.dtype, colours: Colours | None) -> bool:
    """Whether the format of this suffix can hold labels of this type."""
    if not colours or colours.indexed:
        return depth == np.uint8 or (depth == np.uint16 and kind == ".png")
    bands = 4 if kind == ".webp" else 3
    fits = all(len(x) <= bands and max(x) < 256 for x in colours.table.values())
    return kind == ".png" or (fits and (kind != ".gif" or len(colours.table) <= 256))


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
    if suffix(path) == ".gif":  # Pillow would number the values anew, and dither colours
        options["optimize"], clear = False, options.pop("transparency", b"").find(0)
        options |= {"transparency": clear} if clear >= 0 else {}
        image = image.quantize(dither=Image.Dither.NONE) if image.mode == "RGB" else image
    elif suffix(path) == ".webp":
        options |= {"lossless": True, "exact": True}
    image.save(path, **options)
