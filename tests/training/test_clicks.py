"""The recipes that learn through the fixed solver."""

from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import SimpleITK as sitk
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

import torch_rdlse as rd
from benchmarks.support.scenes import iou
from training import export
from training.augmentation import warped
from training.cli import main
from training.clicks import objects
from training.module import Segmenter

from ..io.test_files import VOLUME, medical_volume
from ..problems import ROOT, noise, touching_disks
from .running import run, stored, write_split

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def config(name):
    return f"--config {ROOT}/training/configs/{name}.yaml --data.root d --trainer.accelerator cpu"


@given(st.integers(0, 1000), st.booleans())
def test_each_object_gets_one_click_with_its_label(seed, instances):
    labels = 3 * touching_disks()
    labels[2:8, 2:8], labels[-1, -1] = 3, 6
    clicks, depths = objects.random_clicks(labels, np.random.default_rng(seed), instances=instances)
    assert np.array_equal(clicks[clicks > 0], labels[clicks > 0]) and not clicks[-1, -1]
    assert sorted(clicks[clicks > 0]) == ([3, 6] if instances else [3, 3, 6])
    assert not (objects.outlines(labels) & (clicks > 0))[10:].any() and max(depths) > 8


def test_objects_are_scored_by_their_labels():
    truth, found = np.array([[1, 1, 0, 4, 4, 4]]), np.array([[1, 4, 4, 4, 4, 0]])
    assert objects.object_iou(found, truth) == pytest.approx((1 / 2 + 2 / 5) / 2)
    assert objects.object_iou(0 * found, 0 * truth) == 1
    assert objects.numbered(np.array([[255, 0, 255]])).tolist() == [[1, 0, 2]]
    assert objects.numbered(np.array([[7, 0, 3, 0, 7]])).tolist() == [[7, 0, 3, 0, 7]]


@pytest.mark.parametrize("shape", [(40, 64), (20, 24, 32)])
def test_a_warp_moves_an_image_and_its_labels_alike(shape):
    torch.manual_seed(0)
    labels = (rd.disk(shape, radius=7) > 0).long().expand(6, *shape)
    images, moved = warped(10.0 * labels[:, None], labels)
    assert iou((images[:, 0] > 5).numpy(), moved.numpy() > 0) > 0.9
    assert 0.4 < iou(moved.numpy() > 0, labels.numpy() > 0) < 0.9


@pytest.mark.parametrize(("ndim", "classes"), [(2, 1), (3, 3)])
@pytest.mark.slow
def test_the_solver_sends_a_gradient_to_both_maps(ndim, classes):
    torch.manual_seed(0)
    model = Segmenter("clicks", "unet", classes=classes, ndim=ndim).model
    labels = (rd.disk((24,) * ndim, radius=8) > 0).long()[None]
    last, gradients = model.head[-1], []
    torch.nn.init.constant_(last.bias[: model.contours], 2.0)
    for detach in (True, False):
        loss = model.loss(labels[:, None].float(), labels, detach=detach)
        gradients += torch.autograd.grad(loss, last.bias)
    assert ((gradients[1] - gradients[0]).view(2, -1)[:, 0].abs() > 1e-4).all()
    assert model.loss(labels[:, None].float(), 0 * labels).isfinite()


def test_a_click_overrules_the_network_only_around_it():
    model, clicks = Segmenter("clicks").model, np.zeros((40, 60), int)
    clicks[20, 15] = 1
    outputs = torch.full((1, 2, 40, 60), -4.0)
    outputs[0, 0, 10:30, 40:55] = 4
    found = model.segment(outputs, clicks)
    assert found[20, 15] and 9 < found.sum() < 60
    clicks[20, 45] = 1
    assert model.segment(outputs, clicks)[:, 30:].sum() == pytest.approx(300, abs=8)


@pytest.mark.slow
@pytest.mark.untraced
def test_from_masks_to_clicked_objects_and_an_export():
    def scene(seed):
        centres = np.array([(16, 14), (30, 34)]) + np.random.default_rng(seed).integers(-3, 4, 2)
        disks = [rd.disk((48, 48), x.tolist(), 8).numpy() > 0 for x in centres]
        image = 80 + 100 * (disks[0] | disks[1]) + noise((48, 48), 20, seed)
        return image.clip(0, 255).astype("u1"), disks, centres

    write_split(
        "d",
        [f"{seed}.png" for seed in range(4)],
        lambda p: Image.fromarray(scene(int(Path(p).stem))[0]).save(p),
        lambda p: Image.fromarray(np.any(scene(int(Path(p).stem))[1], 0)).save(p),
    )
    flags = f"{config('clicks')} --data.crop [48,48] --trainer.max_steps 70".split()
    main(["fit", *flags])
    assert stored("runs/clicks/last.ckpt")["global_step"] == 70
    assert main(["test", *flags]).trainer.callback_metrics["test_iou"] > 0.85

    image, disks, centres = scene(9)
    clicks = np.zeros((48, 48), bool)
    clicks[*centres[1]] = True
    for name, pixels in (("new", image), ("clicks", clicks)):
        Path(name).mkdir()
        Image.fromarray(pixels).save(f"{name}/a.png")
    checkpoint = ["--ckpt_path", "runs/clicks/last.ckpt"]
    predict = ["predict", *checkpoint, "--images", "new", "--masks.folder"]
    main([*predict, "out", "--clicks", "clicks"])
    found = np.asarray(Image.open("out/a.png")) > 0
    assert iou(found, disks[1]) > 0.85
    with pytest.raises(SystemExit, match="pass --clicks"):
        main([*predict, "out"])
    with pytest.raises(ValueError, match="holds the clicks"):
        main([*predict, "clicks", "--clicks", "clicks", "--masks.overwrite", "true"])

    for name in ("a.pt2", "a.onnx"):
        export.main([*checkpoint, "--out", name, "--size", "48", "48"])
    pixels = torch.tensor(image).float().expand(1, 3, 48, 48).contiguous()
    edge, speed = torch.export.load("a.pt2").module()(pixels)
    result = rd.segment(image, rd.GAC(speed), init=clicks, edge=edge)
    later = rd.segment(image, rd.GAC(speed), init=clicks, edge=edge, tolerance=None)
    assert result.converged and min(iou(x.mask, found) for x in (result, later)) > 0.97
    maps = onnxruntime.InferenceSession("a.onnx").run(["edge", "speed"], {"image": pixels.numpy()})
    np.testing.assert_allclose(maps, [edge, speed], atol=1e-3)


@pytest.mark.slow
def test_touching_instances_keep_the_labels_of_their_clicks():
    labels = touching_disks().astype("u1")
    grey = Image.fromarray((50 + 150 * (labels > 0)).astype("u1"))
    write_split("d", ["a.png"], grey.save, Image.fromarray(100 * labels).save)
    flags = f"{config('clicks')} --data.crop [40,60] --data.instances true --trainer.max_steps 50"
    main(["fit", *flags.split()])
    assert main(["test", *flags.split()]).trainer.callback_metrics["test_iou"] > 0.7
    clicks = np.zeros_like(labels)
    clicks[20, 18], clicks[20, 42] = 5, 9
    Path("clicks").mkdir()
    Image.fromarray(clicks).save("clicks/a.png")
    main(["predict", *config("clicks").split(), "--images", "d/val", "--clicks", "clicks"])
    found = np.asarray(Image.open("runs/predictions/a.png"))
    assert min(iou(found == 5, labels == 1), iou(found == 9, labels == 2)) > 0.75


@pytest.mark.slow
def test_volumes_with_several_classes():
    labels, clicks = VOLUME.astype("u1") * 2, np.zeros(VOLUME.shape, "u1")
    place = tuple(np.round(ndimage.center_of_mass(VOLUME)).astype(int))
    clicks[place] = 2
    write_split(
        "d",
        ["a.nii.gz"],
        lambda p: sitk.WriteImage(medical_volume(), p),
        lambda p: sitk.WriteImage(sitk.GetImageFromArray(labels), p),
    )
    flags = config("clicks_volumes").split()
    main(["fit", *flags, "--data.crop", "[16,16,16]", "--trainer.max_steps", "10"])
    Path("clicks").mkdir()
    sitk.WriteImage(sitk.GetImageFromArray(clicks), "clicks/a.nii.gz")
    main(["predict", *flags, "--images", "d/val/images", "--clicks", "clicks"])
    found = sitk.ReadImage("runs/predictions/a.nii.gz")
    assert found.GetOrigin() == medical_volume().GetOrigin()
    assert np.unique(sitk.GetArrayFromImage(found)).tolist() == [0, 2]


@pytest.mark.parametrize(("solver", "classes"), [("chan-vese", 1), ("gac", 3)])
@pytest.mark.slow
def test_a_start_is_learned_through_the_solver_alone(solver, classes):
    module = run(
        "fit", f"--model.mode solver --model.solver {solver} --data.classes {classes}"
    ).model
    assert type(module.model.layer) is rd.RDLSE and not list(module.model.layer.parameters())
    module.zero_grad()
    module(torch.randn(1, 1, 32, 32)).sum().backward()
    assert module.model.network.classifier.weight.grad.abs().max() > 0


def test_options_that_do_not_go_together():
    with pytest.raises(ValueError, match="needs mode 'clicks'"):
        Segmenter("both", instances=True)
    with pytest.raises(ValueError, match="scribbles off"):
        Segmenter("clicks", scribbles=True)
