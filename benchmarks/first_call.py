"""Times a short script on an empty cache, and later: python -m benchmarks.first_call."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

from .support.common import table
from .support.scenes import photograph

_SCRIPT = "import torch, torch_rdlse as rd; logits, image = torch.load({!r})\n{}"
CALLS = {
    "only the imports": (1, "pass"),
    "Refine.pretrained()": (1, "with torch.no_grad(): rd.Refine.pretrained()(logits, image)"),
    "the same, 21 classes": (21, "with torch.no_grad(): rd.Refine.pretrained()(logits, image)"),
    "a training step": (1, "rd.Refine.pretrained()(logits, image).sum().backward()"),
    "refine_mask": (1, "rd.refine_mask(logits[0, 0] > 0, image[0], channel_axis=0)"),
    "Refine()": (1, "rd.Refine()(logits, image)"),
    "segment": (1, "rd.segment(image[0], channel_axis=0)"),
    "ShapePrior": (1, "rd.ShapePrior(parts=1, holes=0)(logits)"),
}


def _timed(code: str, cache: str) -> tuple[float, bool]:
    """From its start to its exit; and whether it said that it was compiling."""
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "TORCH_RDLSE_WAIT": "0"}
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, check=True
    )
    return time.perf_counter() - start, b"compiling" in done.stderr


def main() -> None:
    rows = []
    for name, (classes, call) in CALLS.items():
        with tempfile.TemporaryDirectory() as cache:
            torch.save(photograph(classes), scene := os.path.join(cache, "scene.pt"))
            code = _SCRIPT.format(scene, call)
            (first, said), start = _timed(code, cache), time.perf_counter()
            while any(Path(cache).rglob("*.begun")) and time.perf_counter() < start + 600:
                time.sleep(0.1)
            rest, later = time.perf_counter() - start, _timed(code, cache)[0]
        rows.append([name, f"{first:.1f}", "yes" * said, f"{rest:.0f}", f"{later:.1f}"])
    header = "empty cache, s", "says that it compiles", "the worker goes on for, s", "later, s"
    print(table(["A script at 512²", *header], rows))


if __name__ == "__main__":
    main()
