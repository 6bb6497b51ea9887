"""COCO, checked with pycocotools, and YOLO, checked with scikit-image."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from pycocotools import mask as tools
from pycocotools.coco import COCO
from skimage.measure import grid_points_in_poly

from benchmarks.support.scenes import iou
from torch_rdlse import io

from ..cli.test_cli import rows
from .scenes import loaded, photographed, png, refine, round_thing
from .test_files import rdlse

pytestmark = [
    pytest.mark.usefixtures("in_tmp_path"),
    pytest.mark.filterwarnings("ignore:__array__ implementation"),
]
SHAPE, CIRCLES = (80, 112), [((36, 36), 22), ((44, 60), 14), ((24, 94), 11)]  # two overlap
TRUTH = [round_thing(SHAPE, *x) for x in CIRCLES]
PHOTO = photographed(np.tensordot([2, 3, 4], TRUTH, 1))


def ring(index):
    """As (x, y), two pixels off."""
    (y, x), radius = CIRCLES[index]
    turns = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    return np.c_[x + 2.5 + radius * np.cos(turns), y + 0.5 + radius * np.sin(turns)]


def data_set(names=("a.png", "sub/b.png", "empty.png")):
    rough = np.roll(TRUTH[2], 2, 1).ravel("F")
    runs = np.diff([0, *(1 + np.flatnonzero(np.diff(rough))), rough.size]).tolist()
    packed = tools.encode(np.asfortranarray(np.roll(TRUTH[1], 2, 1), "u1"))["counts"].decode()
    forms = [
        [ring(0).ravel().tolist()],
        *({"size": [*SHAPE], "counts": x} for x in (packed, runs)),
        [],
    ]
    images, annotations = [], []
    for index, name in enumerate(names):
        Path("in", name).parent.mkdir(parents=True, exist_ok=True), png(f"in/{name}", PHOTO)
        images.append({"id": 7 + index, "file_name": name, "height": 80, "width": 112, "own": "é"})
        annotations += [
            {"id": 100 * index + k, "image_id": 7 + index, "category_id": (18, 3)[k % 2],
             "segmentation": x, "area": 1.5, "bbox": [1, 2, 3, 4], "iscrowd": int(k == 2),
             "attributes": {"occluded": True}}
            for k, x in enumerate(forms * (name != "empty.png"))
        ]  # fmt: skip
    categories = [{"id": 18, "name": "dog", "supercategory": "animal"}, {"id": 3, "name": "=car"}]
    return {
        "info": {"year": 1},
        "images": images,
        "annotations": annotations,
        "categories": categories,
    }


def saved(content, name="p.json"):
    Path(name).write_text(json.dumps(content))
    return name


def masks_in(name, image=7):
    found = COCO(name)
    return [found.annToMask(x) > 0 for x in found.imgToAnns[image] if x["segmentation"]]


def fit(masks):
    return min(iou(a, b) for a, b in zip(masks, TRUTH, strict=True)) > 0.92


@pytest.mark.parametrize("flags", [[], ["--pretrained"]])
def test_a_data_set_changes_only_in_its_masks(flags):
    given = data_set()
    assert refine("in", saved(given), "m.json", "--csv", "s.csv", "--overlay", *flags) == 0
    found = json.loads(Path("m.json").read_text("utf-8"))
    assert (
        fit(masks_in("m.json")) and fit(masks_in("m.json", 8)) and Path("m_b_overlay.png").exists()
    )
    assert found | {"annotations": 0} == given | {"annotations": 0}
    derived, whole = dict.fromkeys(("segmentation", "area", "bbox")), COCO("m.json")
    for old, new in zip(given["annotations"], found["annotations"], strict=True):
        assert list(old) == list(new) and old | derived == new | derived
        if form := old["segmentation"]:
            rle = whole.annToRLE(new)
            assert (new["area"], new["bbox"]) == (tools.area(rle), tools.toBbox(rle).tolist())
            assert isinstance(form, list) or type(form["counts"]) is type(
                new["segmentation"]["counts"]
            )
        assert type(form) is type(new["segmentation"]) and (form or old == new)
    named = [(x["id"], x["name"]) for x in rows("s.csv") if x["input"] == "in/a.png"]
    assert named == [("0", "dog"), ("1", "'=car"), ("2", "dog")]


def test_ids_may_have_a_point_and_an_annotation_with_no_image_is_named(capsys):
    given = data_set(["a.png"])
    given["annotations"] = [x | {"image_id": 7.0} for x in given["annotations"]]
    given["annotations"].append(given["annotations"][0] | {"id": 55, "image_id": 1})
    assert refine("in", saved(given), "m.json") == 0 and fit(masks_in("m.json"))
    assert "no image for annotation 55" in capsys.readouterr().err


def test_a_list_of_results_goes_by_the_files_numbers():
    results = [x | {"score": 0.5} for x in data_set(["000007.png"])["annotations"][1:3]]
    assert refine("in", saved(results), "out") == 0
    for k, found in enumerate(json.loads(Path("out/p.json").read_text("utf-8"))):
        rle = found["segmentation"]
        rle = tools.frPyObjects(rle, *SHAPE) if k else rle
        assert found["score"] == 0.5 and iou(tools.decode(rle) > 0, TRUTH[1 + k]) > 0.92


@pytest.mark.parametrize(
    ("damage", "cause"),
    [([[1, 2, 30, 40]], "2 points"), ([[1, 2, 3, 4, 5, 6, 7]], "3.5 points"),
     ([[1, 2, 3, 4, 5, 1e12]], "far off"), ([[1, 2, 3, 4, 5, "x"]], "not a list of numbers"),
     ({"size": [112, 80], "counts": [8960]}, "size [112, 80]"), ("a.png", "neither"),
     ({"size": [80, 112], "counts": [5, 5]}, "10 pixels"), ({"size": [80, 112]}, "damaged"),
     ({"size": [80, 112], "counts": "Ż0"}, "damaged"),
     ({"size": [80, 112], "counts": "55"}, "10 pixels")],
)  # fmt: skip
def test_a_damaged_annotation_is_named_and_the_other_images_finish(damage, cause, capsys):
    given = data_set()
    given["annotations"][1]["segmentation"] = damage
    assert refine("in", saved(given), "m.json") == 1
    said = capsys.readouterr().err
    assert "p.json/a.png: annotation 1 has" in said and cause in said and fit(masks_in("m.json", 8))
    assert (
        json.loads(Path("m.json").read_text("utf-8"))["annotations"][:4] == given["annotations"][:4]
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [('{"images": [', "cut short"), ('{"shapes": []}', "not COCO"), ("[1]", "list of objects"),
     ('[{"id": 4}]', "annotation 4 has no image_id"), ('[{"image_id": 5}]', "none of the images")],
)  # fmt: skip
def test_a_file_that_is_no_coco_is_named(text, cause, capsys):
    Path("p.json").write_text(text)
    assert refine(png("a.png", PHOTO), "p.json", "m.json") == 2
    assert cause in (said := capsys.readouterr().err) and "p.json" in said


def test_the_data_set_is_never_overwritten_and_a_run_resumes(capsys):
    command = "refine", "in", "--prediction", saved(data_set()), "--csv", "s.csv", "-o"
    assert (
        rdlse(*command, "p.json", "--overwrite") == 2 and "is an input" in capsys.readouterr().err
    )
    assert rdlse(*command, "m.json") == 0
    done = [x["pixels"] for x in rows("s.csv")]
    assert rdlse(*command, "m.json", "--resume") == 0
    assert [(x["status"], x["pixels"]) for x in rows("s.csv")] == [("kept", x) for x in done]


def test_annotations_on_a_photograph_as_it_is_stored_come_back_so():
    given, exif = data_set(["a.png"]), Image.Exif()
    exif[274] = 6
    assert refine(png("in/a.png", PHOTO, exif=exif), saved(given), "m.json") == 0
    assert fit(masks_in("m.json"))


def polygons_in(name):
    lines = [x.split() for x in Path(name).read_text().splitlines()]
    rings = [np.array(x[1 : 1 + (len(x) - 1) // 2 * 2], float).reshape(-1, 2) for x in lines]
    return lines, [grid_points_in_poly(SHAPE, x[:, ::-1] * SHAPE - 0.5) for x in rings]


def write_yolo(ending=""):
    data_set(["a.png", "b.png", "empty.png", "none.png"]), Path("labels").mkdir()
    points = (" ".join(f"{x:.5f}" for x in (ring(k) / SHAPE[::-1]).ravel()) for k in range(3))
    text = "".join(f"{k} {x}{ending}\n" for k, x in zip((1, 0, 1), points, strict=True))
    for name, content in (("a", text), ("b", text), ("empty", "")):
        Path(f"labels/{name}.txt").write_text(content)


@pytest.mark.parametrize("table", ["labels/classes.txt", "data.yaml"])
@pytest.mark.parametrize("ending", ["", " 0.875"])
def test_yolo_keeps_its_lines_classes_and_confidences(table, ending, capsys):
    write_yolo(ending)
    Path(table).write_text(
        "no\r\ndög\r\n" if "txt" in table else "names:\n  0: no\n  1: dög", "utf-8"
    )
    assert refine("in", "labels", "out", "--csv", "s.csv") == 0
    lines, masks = polygons_in("out/a.txt")
    assert (
        fit(masks)
        and [x[0] for x in lines] == ["1", "0", "1"]
        and "none.png" in capsys.readouterr().err
    )
    assert all(x[-1] == "0.875" if ending else len(x) % 2 for x in lines)
    assert [x["name"] for x in rows("s.csv")[:3]] == ["dög", "no", "dög"]
    assert Path("out/empty.txt").read_text() == "" and Path("out", table[7:]).exists() == (
        "txt" in table
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [("0 0.1 0.1 0.5 0.5", "2 points"), ("dog 0 0 1 0 1 1", "not numbers"),
     ("0 10 10 50 10 50 50", "shares"), ("-1 0 0 1 0 1 1", "class -1"),
     ("0 0 0 1 0 1 nan", "far off"), ("0 0 0 1 0 1 1 0.5", "x with no y")],
)  # fmt: skip
def test_a_damaged_line_is_named_and_the_other_images_finish(line, cause, capsys):
    write_yolo()
    Path("labels/a.txt").write_text(Path("labels/a.txt").read_text() + line)
    assert refine("in", "labels", "out") == 1 and fit(polygons_in("out/b.txt")[1])
    assert "a.txt: line 4" in (said := capsys.readouterr().err) and cause in said


def test_from_one_format_to_another():
    assert refine("in", saved(data_set()), "yolo", "--format", "txt") == 0
    lines, masks = polygons_in("yolo/a.txt")
    assert fit(masks) and [x[0] for x in lines] == ["1", "0", "1"]
    assert refine("in", "yolo", "m.json") == 0 and fit(masks_in("m.json", 1))
    assert {x["name"] for x in COCO("m.json").cats.values()} == {"dog", "=car"}
    assert refine("in/a.png", "p.json", "m.png") == 0 and iou(loaded("m.png") == 3, TRUTH[2]) > 0.92
    assert rdlse("smooth", "p.json", "-o", "n.json") == 0 and len(masks_in("n.json", 8)) == 3
    assert rdlse("segment", "in/a.png", "--instances", "-o", "s.json") == 0
    assert len(COCO("s.json").cats) == 1 < len(masks_in("s.json", 1))


@given(st.integers(0, 999), st.sampled_from([0.2, 0.5, 0.8]))
def test_polygons_give_back_any_mask_with_its_parts_and_holes(seed, share):
    mask = np.kron(np.random.default_rng(seed).random((10, 14)) < share, np.ones((8, 8), bool))
    mask[seed % 80, seed % 112] ^= True
    found = io.read(f"{saved(data_set(['a.png']))}/a.png", layers=True)
    io.write_mask("m.json", np.stack([mask, 0 * mask]), like=found)
    assert np.array_equal(masks_in("m.json")[0], mask)
    io.write_mask("m.txt", mask)
    assert np.array_equal(
        io.read("m.txt", labels=True, like=io.Picture(mask[None])).pixels[0], mask
    )


@pytest.mark.slow
@pytest.mark.untraced
def test_memory_does_not_follow_the_number_of_images():
    peaks = []
    for count in (2, 10, 60):
        content = data_set([f"{k}.png" for k in range(count)])
        saved(content | {"annotations": content["annotations"][1::4]}, f"{count}.json")
        tracemalloc.start()
        assert refine("in", f"{count}.json", "m.json", "-q") == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 50 * PHOTO.size  # the JSON is less than a byte for each pixel
