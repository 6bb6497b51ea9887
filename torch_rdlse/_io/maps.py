"""An edge indicator or a signed speed, from the numbers that a file or a layer holds."""

import numpy as np


def as_edge(values: np.ndarray) -> np.ndarray:
    """In a picture of 8 or 16 bits, white is 1."""
    is_picture = values.dtype.kind == "u" and values.dtype.itemsize <= 2 and values.max() > 1
    white = np.iinfo(values.dtype).max if is_picture else 1
    return values.astype(np.float32) / white


def as_speed(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "u" and values.max() > 1:
        raise ValueError(
            f"The speed is {values.dtype}, which has no sign; save it as floats within ±1, in a "
            "TIFF, NIfTI or .npy file."
        )
    return values.astype(np.float32)
