"""How time and memory grow with a COCO data set, and with the instances under a declared shape."""

import json
import tempfile
from pathlib import Path

import numpy as np
import skimage.data
from PIL import Image

from .support.common import table
from .support.resources import seconds_and_peak

_COMMAND = "import runpy, sys; sys.argv = {!r}"
_RUN = """
try:
    runpy.run_module("torch_rdlse", run_name="__main__")
except SystemExit as end:
    assert not end.code
"""
_INSTANCES = """
import numpy as np
y, x = np.indices((1000, 1280))
side = {side}
disks = np.hypot(y % side - side // 2, x % side - side // 2) < 0.3 * side
labels = (1 + y // side * (1280 // side) + x // side) * disks
specks = np.roll(labels, (-(side // 2),) * 2, (0, 1)) * (y % side == 0) * (x % side == 0)
def result(mask):
    return rd.Segmentation(mask, np.where(mask, 1, -1).astype("f4"), 1, True, "torch")
prior = rd.ShapePrior(parts=1, holes=0)
prior.impose(result((labels + specks)[:side, :side]))
"""


def write_data_set(folder: Path, count: int) -> None:
    """Crops of a photograph in many sizes, each with four polygons that may overlap."""
    photograph, random = skimage.data.astronaut(), np.random.default_rng(0)
    turns = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    images, annotations = [], list[dict[str, object]]()
    for index in range(count):
        height, width = random.integers(240, 320, 2).tolist()
        Image.fromarray(photograph[:height, :width]).save(folder / f"{index}.jpg")
        images.append({"id": index, "file_name": f"{index}.jpg", "height": height, "width": width})
        for centre in random.uniform(40, 200, (4, 2)):
            ring = (centre + 30 * np.c_[np.cos(turns), np.sin(turns)]).ravel().tolist()
            own = {"id": len(annotations), "image_id": index, "category_id": 1}
            annotations.append(own | {"segmentation": [ring]})
    (folder / "set.json").write_text(json.dumps({"images": images, "annotations": annotations}))


def data_set_row(count: int) -> list[str]:
    with tempfile.TemporaryDirectory() as name:
        write_data_set(folder := Path(name), count)
        given, found = str(folder / "set.json"), folder / "found.json"
        words = ["rdlse", "refine", name, "--prediction", given, "-o", str(found), "-q"]
        seconds, peak = seconds_and_peak(_COMMAND.format(words), _RUN)
        size = found.stat().st_size
    return [f"{count} images", f"{seconds:.1f}", f"{peak / 1e6:.0f}", f"{size / 1e6:.1f}"]


def instances_row(side: int) -> list[str]:
    call = "prior.impose(result(labels + specks))"
    seconds, peak = seconds_and_peak(_INSTANCES.format(side=side), call)
    count = -(-1000 // side) * (1280 // side)
    return [f"{count} instances", f"{seconds:.1f}", f"{peak / 1e6:.0f}", ""]


def main() -> None:
    data_set_row(2)  # this fills the kernels' cache
    rows = [*map(data_set_row, (100, 1000)), *map(instances_row, (256, 40))]
    print(table(["", "s", "peak, MB", "the JSON that is written, MB"], rows))


if __name__ == "__main__":
    main()
