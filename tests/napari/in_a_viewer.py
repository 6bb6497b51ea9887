"""Drives the widget in a real viewer. Given a path, it saves a screenshot there."""

import sys
import threading
import time

import napari
import numpy as np
import skimage.data
from qtpy.QtWidgets import QApplication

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
widget.mask.value = strokes
assert "larger on axis 0" in run()

_, widget = viewer.window.add_plugin_dock_widget("torch-rdlse", "Smooth labels")
widget.mask.value, widget.finer.value = small, 4
assert "Done" in run() and (widget.result.data != 5 * disks).mean() < 0.03
assert widget.result.data_to_world((7, 9)) == (21, 27)
viewer.close()
print("all well")
