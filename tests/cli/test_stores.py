"""Zarr and OME-Zarr: their transforms, their layout and their labels."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest

from benchmarks.support.scenes import iou
from torch_rdlse import io

from ..io.scenes import DISK, PICTURE, ROUGH, ROUGH_THREE, THREE, loaded, photographed, png, refine
from ..io.test_files import rdlse

zarr = pytest.importorskip("zarr")
pytestmark = pytest.mark.usefixtures("in_tmp_path")
MICRONS = [{"name": x, "type": "space", "unit": "micrometer"} for x in "yx"]


def moves(scale, translation=None):
    shift = [{"type": "translation", "translation": translation}] if translation else []
    return [{"type": "scale", "scale": scale}, *shift]


def ome(path, array, own, shared=None, axes=MICRONS):
    scales = {"version": "0.4", "axes": axes}
    scales["datasets"] = [{"path": "0", "coordinateTransformations": own}]
    scales |= {"coordinateTransformations": shared} if shared else {}
    store, _, inside = path.partition("/")
    group = zarr.open_group(store, mode="a", zarr_format=2)
    group = group.create_group(inside) if inside else group
    group.attrs["multiscales"] = [scales]
    group.create_array("0", data=np.ascontiguousarray(array), chunks=(40,) * array.ndim)
    return path


def attributes(path):
    return json.loads(Path(path, "zarr.json").read_text())["attributes"]["ome"]


def test_all_transforms_and_units_reach_an_image_label_and_place_a_crop():
    axes = [{"name": "c"}, MICRONS[0] | {"unit": "nanometer"}, {"name": "x", "unit": "micrometer"}]
    own, shared = moves([1, 250, 0.25], [0, 1000, 2]), moves([1, 2, 2], [0, 5000, -3])
    ome("a.zarr", PICTURE[None], own, shared, axes)
    mirrored = ROUGH[10:, :20:-1].T.astype("u1")  # from (row 10, column 95), as (x, y)
    ome("p.zarr", mirrored, moves([-0.5, 0.5], [1 + 95 * 0.5, 7 + 10 * 0.5]), axes=MICRONS[::-1])
    assert refine("a.zarr", "p.zarr", "m.zarr", "-q") == 0
    assert iou(zarr.open("m.zarr")["0"][:] == 1, DISK) > 0.95
    (scales,) = attributes("m.zarr")["multiscales"]
    assert scales["datasets"][0]["coordinateTransformations"] == moves([250, 0.25], [1000, 2])
    assert scales["coordinateTransformations"] == moves([2, 2], [5000, -3])
    assert [x["unit"] for x in scales["axes"]] == ["nanometer", "micrometer"]
    assert "image-label" in attributes("m.zarr")
    assert io.read("m.zarr").spacing == (0.5, 0.5) and io.read("m.zarr").origin == (1, 7)
    assert np.array_equal(io.read("p.zarr", labels=True, like=io.read("a.zarr")).pixels[0], ROUGH)


def test_paths_inside_a_store(capsys):
    image = ome("plate.zarr/A/1/0", PICTURE, moves([2, 2]))
    coarse = ROUGH.reshape(48, 2, 48, 2).mean((1, 3))[4:]
    ome("p.zarr", coarse, moves([4, 4], [17, 1]))
    assert refine(image, "p.zarr", f"{image}/labels/disk", "-q") == 0
    assert json.loads(Path(image, "labels/.zattrs").read_text()) == {"labels": ["disk"]}
    assert iou(zarr.open(f"{image}/labels/disk/0")[:] > 0, DISK) > 0.95
    assert refine(f"{image}/0", f"{image}/labels/disk", "m.zarr", "-q") == 0
    assert io.read("m.zarr").spacing == (2, 2)
    assert refine(image, "p.zarr", f"{image}/0") == 2 and "is an input" in capsys.readouterr().err
    assert refine("plate.zarr", "p.zarr", "n.zarr") == 2 and "holds A" in capsys.readouterr().err
    ome("far.zarr", coarse, moves([4, 4], [900, 1]))
    assert refine(image, "far.zarr", "n.zarr") == 2 and "y 898 to" in capsys.readouterr().err


@pytest.mark.parametrize(
    "tones",
    [np.array([0, 255, 255], "u1"), np.array([0, 128, 255], "u1"), np.array([0, 2**62, -7]),
     np.array([0.0, 1, 2]), np.array([(0, 0, 0), (255, 0, 0), (0, 9, 0)], "u1")],
    ids=str,
)  # fmt: skip
def test_a_store_is_read_as_the_same_file_would_be(tones):
    zarr.save_array("a.zarr", photographed(THREE)), zarr.save_array("p.zarr", tones[ROUGH_THREE])
    np.save("p.npy", tones[ROUGH_THREE])
    assert refine("a.zarr", "p.zarr", "m.zarr", "-q") == refine("a.zarr", "p.npy", "m.npy") == 0
    found = zarr.open("m.zarr")[:]
    assert (found == np.load("m.npy")).mean() > 0.999 and (found[THREE == 1] != 0).mean() > 0.95
    assert np.array_equal(np.unique(found), np.unique(np.load("m.npy")))


def test_stores_and_files_go_together():
    ome("a.zarr", PICTURE, moves([2, 2])), png("p.png", ROUGH), png("a.png", PICTURE)
    assert refine("a.zarr", "p.png", "m.zarr", "--roi", png("roi.png", PICTURE > 0), "-q") == 0
    assert refine("a.png", "m.zarr", "m.png") == rdlse("segment", "a.zarr", "-o", "n.png") == 0
    assert iou(loaded("m.png") > 0, DISK) > 0.95 < iou(loaded("n.png") > 0, DISK)


def pyramid(path, array, version, **described):
    """Three levels, whose sides do not halve evenly."""
    datasets = [
        {"path": f"s{k}", "coordinateTransformations": moves([2.0**k] * 2, [(2**k - 1) / 2] * 2)}
        for k in range(3)
    ]
    own = {"multiscales": [{"axes": MICRONS, "datasets": datasets}], **described}
    own["multiscales"][0] |= {"version": version} if version == "0.4" else {}
    own = own if version == "0.4" else {"ome": own | {"version": version}}
    group = zarr.create_group(path, attributes=own, zarr_format=2 if version == "0.4" else 3)
    names = {"dimension_names": ["y", "x"]} if version == "0.5" else {}
    for k in range(3):
        group.create_array(
            f"s{k}", data=array[: 95 : 2**k, :: 2**k].copy(), chunks=(40, 40), **names
        )


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_a_result_among_its_images_labels_has_its_version_its_pyramid_and_its_table(
    version, capsys
):
    described = {
        "colors": [{"label-value": 2, "rgba": [1, 2, 3, 255]}],
        "properties": [{"label-value": 2, "name": "nucleus", "score": 0.5}],
    }
    pyramid("a.zarr", photographed(THREE), version)
    pyramid("p.zarr", ROUGH_THREE.astype("u1"), version, **{"image-label": described})
    assert refine("a.zarr", "p.zarr", "a.zarr/labels/one") == 0
    assert "1, 2 (nucleus); background 0; on the image's grid" in capsys.readouterr().out
    assert refine("a.zarr", "p.zarr", "a.zarr/labels/two", "-q") == 0
    models = importlib.import_module(f"ome_zarr_models.v{version.replace('.', '')}")
    image = zarr.open_group("a.zarr", mode="r")
    models.Image.from_zarr(image), models.ImageLabel.from_zarr(found := image["labels/two"])
    listed, own = (x.attrs.get("ome", x.attrs) for x in (image["labels"], found))
    assert listed["labels"] == ["one", "two"] and described.items() <= own["image-label"].items()
    for k in range(3):
        assert found[str(k)].shape == image[f"s{k}"].shape
        assert (found[str(k)][:] == THREE[: 95 : 2**k, :: 2**k]).mean() > 0.93
    assert own["multiscales"][0]["datasets"][2]["coordinateTransformations"] == moves(
        [4, 4], [1.5] * 2
    )
    assert io.read("a.zarr/labels/two", labels=True).labels[2].name == "nucleus"
