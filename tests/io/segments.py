"""Three segments, of which the last overlaps the first, as pynrrd writes and reads Slicer's."""

import nrrd
import numpy as np

from ..problems import noise
from .scenes import round_thing

SHAPE = (30, 36, 44)
TRUTH = [
    round_thing(SHAPE, centre, radius)
    for centre, radius in (((15, 17, 14), 10), ((14, 27, 35), 6), ((15, 12, 22), 7))
]
ROUGH = [np.roll(x, 1, 1) for x in TRUTH]
SCAN = (40 + 80 * TRUTH[0] + 150 * TRUTH[1] + 70 * TRUTH[2] + noise(SHAPE, 4)).astype("i2")
NAMES, COLOURS = ["left lung", "=1+1", "../tumour"], ["0.9 0.1 0.25", "0 0.4 1", "0.123456 1 0"]
STEPS = np.array([[0, -0.8, 0], [0.8, 0, 0], [0, 0, 1.0]])
PLACE = {"space": "left-posterior-superior", "space origin": (5, -7, 11), "space directions": STEPS}


def write_scan(path="a.nrrd"):
    nrrd.write(str(path), SCAN.T, dict(PLACE))
    return path


def write_segments(path="p.seg.nrrd", masks=ROUGH, *, old=False, crop=0):
    """If ``old``, each segment has a layer, and the header does not say so."""
    layers = np.array(masks if old else [masks[0] + 2 * masks[1], masks[2]], "u1")[:, crop:]
    header = PLACE | {"kinds": ["list", *["domain"] * 3], "Segmentation_Own": "kept"}
    header["space directions"] = np.vstack([[np.nan] * 3, STEPS])
    header["space origin"] = PLACE["space origin"] + crop * STEPS[2]
    for k, (name, colour) in enumerate(zip(NAMES, COLOURS, strict=True)):
        own = {"Name": name, "Color": colour, "ID": f"id {k}", "Tags": f"TerminologyEntry:{k}|"}
        own |= {} if old else {"Layer": k // 2, "LabelValue": 1 + k % 2}
        header |= {f"Segment{k}_{key}": str(x) for key, x in own.items()}
    nrrd.write(str(path), layers.transpose(0, 3, 2, 1), header)
    return path


def segments_in(path):
    """The header, and each segment's mask by its name."""
    voxels, header = nrrd.read(str(path))
    layers, masks = voxels.reshape(-1, *voxels.shape[-3:]), {}
    for key in sorted(x.removesuffix("Name") for x in header if x.endswith("_Name")):
        layer, value = int(header[f"{key}Layer"]), int(header[f"{key}LabelValue"])
        masks[header[f"{key}Name"]] = value == layers[layer].T
    return header, masks
