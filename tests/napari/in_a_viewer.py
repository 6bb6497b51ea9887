"""Drives the widget in a real viewer. Given a path, it saves a screenshot there."""

import functools
import sys
import tempfile
import threading
import time
from pathlib import Path

import dask.array as da
import napari
import numpy as np
import skimage.data
from qtpy.QtWidgets import QApplication

from benchmarks.support.scenes import iou
from tests.fitting.scenes import scene, tiny_backbone
from tests.io.segments import NAMES, ROUGH, segments_in, write_scan, write_segments
from tests.solver.test_threshold import scan
from torch_rdlse._napari import learning

viewer = napari.Viewer()
viewer.window.resize(1100, 620)
_, widget = viewer.window.add_plugin_dock_widget("torch-rdlse", "Segment")


def finish():
    deadline = time.monotonic() + 120
    while not widget.run.enabled and time.monotonic() < deadline:
        QApplication.processEvents()
        time.sleep(0.01)
    return widget.status.value


def run():
    widget.run.native.click()
    return finish()


assert "Open an image" in run()
image = viewer.add_image(skimage.data.coffee(), name="coffee", scale=(2, 2))
strokes = viewer.add_labels(np.zeros((400, 600), "u1"), name="strokes", scale=(2, 2))
assert "no strokes" in run()

painted = np.zeros((400, 600), "u1")
painted[20:380, 20:26] = painted[20:380, 560:566] = painted[20:26, 20:150] = 3
painted[388:394, 20:120] = painted[20:26, 440:560] = painted[388:394, 440:560] = 3
painted[30:350, 270:276] = painted[230:236, 90:470] = painted[110:116, 185:400] = 6
strokes.data = painted.copy()
assert "Done" in run()
result = widget.result
assert np.array_equal(strokes.data, painted) and widget.marks.value is strokes
assert result.data[150, 300] == 6 and result.data[200, 40] == 3 and tuple(result.scale) == (2, 2)
if len(sys.argv) > 1:
    viewer.reset_view()
    viewer.screenshot(sys.argv[1], canvas_only=False, flash=False)

shown = []
result.events.data.connect(lambda: shown.append((threading.current_thread(), result.data.sum())))
assert "Done" in run() and len(viewer.layers) == 3
assert {thread for thread, _ in shown} == {threading.main_thread()} and len(set(shown)) > 2

widget.run.native.click()
assert not widget.run.enabled  # the click returned while the work goes on
widget.cancel.native.click()
assert finish() == "Cancelled."

disks = (np.hypot(*(np.indices((40, 60)).T - (20, 19)).T) < 12).astype(float)
widget.image.value = viewer.add_image(np.maximum(disks, disks[:, ::-1]), scale=(3, 3))
widget.marks.value = viewer.add_points([(60, 57), (60, 120)])
assert "Done" in run() and widget.result is not result
assert widget.result.data[20, [12, 28, 31, 47]].tolist() == [1, 1, 2, 2]

assert widget.edge.value is None and widget.speed.value is None
photograph = widget.image.value
widget.speed.value = viewer.add_image(2 * disks - 1, scale=(3, 3))
widget.edge.value = viewer.add_image(np.full((40, 60), 255, "u1"), scale=(3, 3))
assert widget.image.value is photograph
assert "Done" in run() and (widget.result.data != disks).sum() < 15
widget.edge.value = viewer.add_image(3 * disks)
assert "between 0" in run()

small = viewer.add_labels(5 * disks[2::4, 2::4].astype("u1"), scale=(12, 12), translate=(4.5, 4.5))
_, widget = viewer.window.add_plugin_dock_widget("torch-rdlse", "Refine labels")
photograph = disks + np.random.default_rng(0).normal(0, 0.05, disks.shape)
widget.mask.value, widget.image.value = small, viewer.add_image(photograph, scale=(3, 3))
assert "Done" in run() and (widget.result.data != 5 * disks).sum() < 10
far = viewer.add_labels(painted, translate=(900, 0), name="far")
widget.mask.value = far
assert "far: it does not overlap" in run() and "--match" not in widget.status.value

_, widget = viewer.window.add_plugin_dock_widget("torch-rdlse", "Smooth labels")
widget.mask.value, widget.finer.value = small, 4
assert "Done" in run() and (widget.result.data != 5 * disks).mean() < 0.03
assert widget.result.data_to_world((7, 9)) == (21, 27)

# Layers that are scaled, turned and sheared, in other units, and lazy.
viewer.close()
viewer = napari.Viewer()
truth, readers = np.hypot(*(np.indices((128, 160)).T - (60, 90)).T) < 30, []


def lazy(array):
    """Blocks that note who reads them. The viewer itself shows the second level."""

    def read(block):
        readers.append(threading.current_thread())
        return block

    return da.from_array(array, chunks=32).map_blocks(read, meta=array[:0, :0])


def pyramid(array):
    return [lazy(array), array[::2, ::2]]


def lies_on(result, image):
    places = [(0, 0), (50, 7), (9, 80)]
    same = np.allclose(*([x.data_to_world(p) for p in places] for x in (result, image)))
    return same and result.units == image.units


def off_this_thread():
    """The viewer draws on its own thread, so only what the widget reads is counted."""
    readers.clear()
    status = run()
    return "Done" in status and readers and threading.main_thread() not in readers


place = {"rotate": 20, "shear": [0.3], "affine": [[1, 0.1, 5], [0, 1, -7], [0, 0, 1]]}
pixels = truth + np.random.default_rng(0).normal(0, 0.05, truth.shape)
_, widget = viewer.window.add_plugin_dock_widget("torch-rdlse", "Segment")
for data in (lazy(pixels), pyramid(pixels)):
    image = viewer.add_image(
        data, scale=(2, 3), units="um", contrast_limits=(0, 1), visible=False, **place
    )
    painted = np.zeros((64, 80), "u4")  # from pixel (20, 40) of the image, in pixels half as fine
    painted[20, 20:30], painted[45, 5:50] = 2**31 + 7, 9
    corner = image.affine.inverse(image.data_to_world((20, 40)))
    strokes = viewer.add_labels(painted, scale=(4, 6), translate=corner, units="um", **place)
    widget.image.value, widget.marks.value = image, strokes
    assert off_this_thread(), widget.status.value
    assert ((widget.result.data == 2**31 + 7) != truth).sum() < 30 and lies_on(widget.result, image)
    image.scale, image.translate = (5, 1), (40, 3)
    assert lies_on(widget.result, image)

_, widget = viewer.window.add_plugin_dock_widget("torch-rdlse", "Refine labels")
image = viewer.add_image(pixels, scale=(2, 2), units="um")
rough = np.roll(truth, 2, 1)[10:, ::-1].astype("u1")
in_nanometres = {"scale": (2000, -2000), "translate": (20000, 318000), "units": "nm"}
widget.image.value = image
widget.mask.value = viewer.add_labels(pyramid(rough), visible=False, **in_nanometres)
assert off_this_thread(), widget.status.value
assert (widget.result.data != truth).sum() < 30 and lies_on(widget.result, image)

rough[50:58, 65:73], rough[5:15, 5:15] = 0, 1
_, widget = viewer.window.add_plugin_dock_widget("torch-rdlse", "Smooth labels")
widget.mask.value = viewer.add_labels(rough)
assert "Done" in run() and widget.result.data[[10, 54], [10, 69]].tolist() == [1, 0]
widget.declared["parts"].value, widget.declared["holes"].value = "1", "1:0"
assert "Done" in run() and widget.result.data[[10, 54], [10, 69]].tolist() == [0, 1]
widget.declared["encloses"].value = "1:1"
assert "itself" in run()

_, widget = viewer.window.add_plugin_dock_widget("torch-rdlse", "Learn from labels")
assert "fit or load a model" in run()
learning.fit = functools.partial(learning.fit, updates=8)
folder = Path(tempfile.mkdtemp())
(first, true), (second, wanted) = ([x.numpy()[0] for x in scene(k)] for k in (0, 1))
widget.image.value = viewer.add_image(first[0])
widget.mask.value = viewer.add_labels(300 * true * (np.arange(40)[:, None] % 3 == 0))
widget.backbone.value, widget.file.value = tiny_backbone(folder / "tiny"), folder / "model.pt"
widget.fit.native.click()
assert "the background too" in finish()
widget.mask.value.data = np.where(true, 300, 4) * (np.arange(40)[:, None] % 3 == 0)
widget.fit.native.click()
assert not widget.fit.enabled and "Done" in finish(), widget.status.value
assert (widget.result.data == np.where(true, 300, 4)).mean() > 0.95
for words in ("Wrote", "does not exist yet"):
    widget.save.native.click()
    assert words in widget.status.value
widget.model, widget.image.value = None, viewer.add_image(second[0])
widget.load.native.click()
assert "Done" in run() and (widget.result.data == np.where(wanted, 300, 4)).mean() > 0.95
viewer.close()

viewer = napari.Viewer()
_, widget = viewer.window.add_plugin_dock_widget("torch-rdlse", "Segment")
ct, organ, seed = scan((36, 36, 36))
widget.image.value = image = viewer.add_image(ct)
widget.marks.value = viewer.add_points(seed)
widget.edge.value = widget.speed.value = None
widget.mode.value = "a range of intensities"
for bounds in ("", "40, 120"):
    widget.bounds.value = bounds
    assert "Done" in run() and (widget.result.data != organ).sum() < 0.05 * organ.sum()
for bounds, message in (("40", "two numbers"), ("a b", "takes numbers"), ("300 500", "vanished")):
    widget.bounds.value = bounds
    assert message in run()

sparse = 5 * organ.astype("u1")
sparse[np.arange(36) % 4 != 2] = 0
painted = viewer.add_labels(sparse.copy())
_, widget = viewer.window.add_plugin_dock_widget("torch-rdlse", "Fill between slices")
widget.mask.value = painted
assert widget.image.value is image
for source in (image, None):
    widget.image.value = source
    assert "Done" in run() and np.array_equal(painted.data, sparse)
    assert (widget.result.data != 5 * organ).sum() < 0.12 * organ.sum()
widget.empty.value = "20"
assert "Done" in run() and not widget.result.data[20].any()
viewer.close()

viewer, folder = napari.Viewer(), Path(tempfile.mkdtemp())
write_scan(folder / "a.nrrd"), write_segments(folder / "p.seg.nrrd")
(image,) = viewer.open(folder / "a.nrrd", plugin="torch-rdlse")
segments = viewer.open(folder / "p.seg.nrrd", plugin="torch-rdlse")
assert [x.features["name"].tolist() for x in segments] == [NAMES[:2], NAMES[2:]]
assert np.allclose(segments[0].get_color(2), (0, 0.4, 1, 1), atol=0.01)
_, widget = viewer.window.add_plugin_dock_widget("torch-rdlse", "Refine labels")
results = []
for widget.mask.value in segments:
    assert "Done" in run()
    results.append(widget.result)
results[1].features = results[1].features.assign(name=["renamed"])
napari.save_layers(str(folder / "m.seg.nrrd"), results, plugin="torch-rdlse")
header, masks = segments_in(folder / "m.seg.nrrd")
assert list(masks) == [*NAMES[:2], "renamed"] and header["Segment2_ID"] == "id 2"
assert all(iou(x, rough) > 0.8 for x, rough in zip(masks.values(), ROUGH, strict=True))
assert np.allclose(header["space origin"], (5, -7, 11)) and header["Segment2_LabelValue"] == "1"
viewer.close()
print("all well")
