"""The constants of a few-shot model. Stored models depend on all but the tiles."""

from dataclasses import dataclass

DEFAULT_BACKBONE = "facebook/dinov2-small"


@dataclass(frozen=True)
class Constants:
    depths: tuple[float, ...] = (1 / 3, 2 / 3, 1)  # of the backbone's layers that are read
    cells: int = 4  # the probe predicts so many along each side of a patch
    tail: float = 0.002  # the share of the pixels that the backbone sees as black, and as white
    mean: tuple[float, ...] = (0.485, 0.456, 0.406)  # ImageNet's
    deviation: tuple[float, ...] = (0.229, 0.224, 0.225)
    # The most that is taken at once along an axis, and the overlap on each side
    patch_tile: tuple[int, int] = (64, 6)  # for the backbone, in patches
    pixel_tiles: tuple[tuple[int, int], ...] = ((1024, 64), (128, 20))  # for the head, 2D and 3D


MODEL = Constants()
