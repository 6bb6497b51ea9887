"""Peak memory of ``rdlse refine`` on Zarr arrays of two sizes: python -m benchmarks.blocks."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import skimage.data
import zarr
from scipy.ndimage import uniform_filter

from .support.common import table, verdict

_CHUNK, _STRIDE = 1024, 8


def _write(folder: Path, chunks: int) -> None:
    """Coins, repeated over ``chunks`` by 8 chunks, and coarse logits of them."""
    tile = np.tile(skimage.data.coins()[:256, :256], (_CHUNK // 256,) * 2)
    logits = uniform_filter(tile / 20 - 5.5, _STRIDE)[
        _STRIDE // 2 :: _STRIDE, _STRIDE // 2 :: _STRIDE
    ]
    for name, block in (("image", tile), ("logits", logits.astype("f4"))):
        side = len(block)
        array = zarr.create_array(
            folder / f"{name}.zarr",
            shape=(chunks * side, 8 * side),
            chunks=block.shape,
            dtype=block.dtype,
        )
        for row in range(chunks):
            array[row * side : (row + 1) * side] = np.tile(block, 8)


def _measure(chunks: int) -> tuple[float, float]:
    """The process's peak memory in MB, and its seconds."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write(folder, chunks)
        files = [
            folder / "image.zarr",
            "--prediction",
            folder / "logits.zarr",
            "-o",
            folder / "mask.zarr",
        ]
        began = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "torch_rdlse", "refine", *map(str, files)]
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit("The command failed.")
        return usage.ru_maxrss / 1024, time.perf_counter() - began


def main() -> None:
    _measure(1)  # compiles the kernels
    results = {chunks: _measure(chunks) for chunks in (3, 30)}
    rows = [
        [8 * n * _CHUNK**2 // 10**6, f"{peak:.0f}", f"{s:.0f}"] for n, (peak, s) in results.items()
    ]
    print(table(["Mpixels", "peak, MB", "seconds"], rows))
    print("Peak at ten times the size:", verdict(results[30][0] / results[3][0], 1.2, at_most=True))


if __name__ == "__main__":
    main()
