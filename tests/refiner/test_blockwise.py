"""Dask arrays and Zarr stores, against the run on the whole array."""

from functools import partial

import numpy as np
import pytest
import skimage.data
import torch
import torch.nn.functional as F
from scipy import ndimage

import torch_rdlse as rd
from torch_rdlse._cli.main import main

da, zarr = pytest.importorskip("dask.array"), pytest.importorskip("zarr")


def problem(classes=1, ndim=2):
    """The light falls off, so a block's own statistics would not do. There is a hot pixel too."""
    if ndim == 2:
        image = skimage.data.coins()[None].astype("f4") * np.linspace(0.2, 1, 384, dtype="f4")
        level = ndimage.gaussian_filter(skimage.data.coins() / 20 - 5.5, 2)
    else:
        level = 60 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(9, 60, 150)), 3)
        image = ((level > 0) + np.linspace(0, 2, 150))[None].astype("f4")
    image[..., 5, 7] = 1e5
    third = np.roll(level, 20, -1) - 0.5  # where it ties with the first, rounding would decide
    levels = torch.tensor(np.stack([level, -level, third][:classes])).float()
    cells = [size // 5 + 2 for size in level.shape]
    return F.interpolate(levels[None], cells, mode="area").numpy(), image[None]


def labels(scores, multilabel=False):
    return scores[0] > 0 if scores.shape[1] == 1 or multilabel else scores[0].argmax(0)[None]


def agreement(found, expected):
    """Among the pixels within two of a boundary."""
    size = (1, *[5] * (expected.ndim - 1))
    near = ndimage.maximum_filter(expected, size) != ndimage.minimum_filter(expected, size)
    assert near.sum() > 5000
    return (found == expected)[near].mean()


@pytest.mark.parametrize(
    "make", [rd.Refine, rd.Refine.pretrained, partial(rd.Refine.pretrained, version=2)]
)
@pytest.mark.parametrize(
    ("classes", "options"),
    [(3, {}), (2, {"multilabel": True, "align_corners": True}), (1, {"spacing": (3, 1, 1)})],
)
@torch.no_grad()
@pytest.mark.slow
def test_blocks_leave_no_seams(make, classes, options):
    logits, image = problem(classes, len(options.get("spacing", "yx")))
    layer, roi = make(**options), np.ones_like(image, bool)
    roi[..., :30, :40] = False
    whole = layer(torch.tensor(logits), torch.tensor(image), roi=torch.tensor(roi)).numpy()
    chunks = (1, 1, *[-1] * (image.ndim - 4), 170, 77 if image.ndim == 5 else 130)
    lazy = layer(da.from_array(logits, 20), da.from_array(image, chunks), roi=roi)
    found = lazy.compute(scheduler="synchronous")
    assert (lazy.shape, lazy.dtype) == (found.shape, found.dtype) == (whole.shape, whole.dtype)
    assert agreement(*(labels(x, layer.multilabel) for x in (found, whole))) >= 0.999


@torch.no_grad()
@pytest.mark.slow
@pytest.mark.untraced
@pytest.mark.slow
def test_a_cluster_of_two_workers():
    distributed, layer = pytest.importorskip("distributed"), rd.Refine.pretrained()
    logits, image = problem()
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, cluster.get_client():
        found = layer(logits, da.from_array(image, 200)).compute()
    whole = layer(torch.tensor(logits), torch.tensor(image)).numpy()
    assert agreement(labels(found), labels(whole)) >= 0.999


def test_bad_dask_inputs_are_named():
    logits, image = (da.from_array(x) for x in problem())
    with pytest.raises(ValueError, match="finer than"):
        rd.Refine()(image, logits)
    with pytest.raises(ValueError, match="roi must have shape"):
        rd.Refine()(logits, image, roi=logits)
    with pytest.raises(TypeError, match="only logits, image and roi"):
        rd.Refine()(logits, image, mu=1.0)
    with pytest.raises(ValueError, match="keep_topology"):
        rd.Refine(keep_topology=True)(logits, image)


def test_an_empty_roi_leaves_the_networks_word():
    logits = np.random.default_rng(0).normal(size=(2, 1, 20, 20))
    found = rd.Refine()(logits, da.ones((2, 3, 20, 20), chunks=9), roi=np.zeros((1, 1, 20, 20)))
    np.testing.assert_array_equal(found.compute(), logits)


@pytest.mark.parametrize("kind", ["logits", "labels"])
@pytest.mark.slow
def test_the_command_reads_and_writes_zarr(kind, in_tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("torch_rdlse._io.formats.zarr_store._BLOCK_VALUES", 200**2)
    logits, image = problem(3)
    values = logits[0] if kind == "logits" else logits[0].argmax(0).astype("u1")
    axes = [{"name": "c", "type": "channel"}, *({"name": x, "type": "space"} for x in "yx")]
    level = {"path": "s0", "coordinateTransformations": [{"type": "scale", "scale": [1, 2, 2]}]}
    group = zarr.create_group("a.zarr", zarr_format=2)
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [level]}]
    group.create_array("s0", shape=image[0].shape, dtype="f4", chunks=(1, 64, 64))[:] = image[0]
    zarr.save_array("p.zarr", values)
    command = ["refine", "a.zarr", "--prediction", "p.zarr", "-o", "m.zarr"]
    assert main(command) == 0 and "100%" in capsys.readouterr().err

    start = logits if kind == "logits" else 3.0 * (values == np.arange(3)[:, None, None])[None]
    whole = rd.Refine()(torch.tensor(start).float(), torch.tensor(image)).numpy()
    written = zarr.open("m.zarr")
    assert agreement(written["0"][:][None], labels(whole)) >= 0.999
    (level,) = written.attrs["ome"]["multiscales"][0]["datasets"]
    assert level["coordinateTransformations"][0]["scale"] == [2, 2]
    for flags, cause in (([], "exists"), (["-o", "p.zarr"], "is an input"), (["--gif"], "--gif")):
        assert main(command + flags) == 2 and cause in capsys.readouterr().err
    assert main([*command, "--overwrite", "--quiet"]) == 0


@torch.no_grad()
def test_blocks_can_take_an_image_as_it_is():
    logits, image = problem()
    found = rd.Refine(as_is=True)(logits, da.from_array(image, (1, 1, 160, 200))).compute()
    whole, clipped = (
        rd.Refine(as_is=x)(torch.tensor(logits), torch.tensor(image)).numpy() for x in (True, False)
    )
    assert np.abs(found - whole).mean() < 0.02 * np.abs(clipped - whole).mean()
