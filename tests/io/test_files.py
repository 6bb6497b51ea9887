"""Files as people save them give the mask of a clean one."""

import sys

import imagecodecs
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import torch
from PIL import Image

import torch_rdlse as rd
from torch_rdlse import io
from torch_rdlse._cli.main import main
from torch_rdlse._io.read import read

MASK = rd.box((40, 56), (8, 8), (24, 32)).numpy() > 0
GREY = np.where(MASK, 200, 40).astype(np.uint8)
DEEP = GREY.astype(np.uint16) // 4 + 256
VOLUME = rd.box((12, 16, 20), (3, 4, 5), (8, 11, 15)).numpy() > 0
POSE = (0.0, 1.0, 0.0, -1.0, 0.0, 0.0, 0.0, 0.0, 1.0)


def rdlse(*arguments):
    return main([*map(str, arguments)])


def pillow(mode, **options):
    return lambda path: (
        Image.fromarray(GREY).convert(mode, dither=Image.Dither.NONE).save(path, **options)
    )


def rotated(path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(GREY)).save(path, exif=exif, quality=95)


def palette(path):
    image = Image.fromarray((MASK * (1 + np.arange(56) % 2 * 200) + ~MASK * 100).astype("u1"), "P")
    image.putpalette([40 if index == 100 else 200 for index in range(256) for _ in "rgb"])
    image.save(path)


IMAGES = {
    "one bit.png": pillow("1"),
    "Ünï çode 图.PNG": pillow("RGB"),
    "alpha.png": pillow("RGBA"),
    "alpha only.png": lambda p: Image.fromarray(np.dstack([0 * GREY, GREY])).save(p),
    "palette.png": palette,
    "palette.tif": palette,
    "16.png": lambda p: Image.fromarray(DEEP).save(p),
    "48.png": lambda p: p.write_bytes(imagecodecs.png_encode(np.dstack([DEEP] * 3))),
    "exif.JPG": rotated,
    "cmyk.jpeg": pillow("CMYK", quality=95),
    "plain.bmp": pillow("L"),
    "rgba.tif": pillow("RGBA"),
    "big endian.tif": lambda p: tifffile.imwrite(p, DEEP, byteorder=">", compression="lzw"),
    "float.TIFF": lambda p: tifffile.imwrite(p, GREY / 7, compression="zlib"),
    "channels.ome.tif": lambda p: tifffile.imwrite(
        p, np.stack([GREY, DEEP]), metadata={"axes": "CYX"}
    ),
    "array.npy": lambda p: np.save(p, np.asfortranarray(DEEP.astype(">i4"))),
    "slice.nrrd": lambda p: sitk.WriteImage(sitk.GetImageFromArray(GREY[None]), p),
}


@pytest.mark.parametrize("name", IMAGES)
def test_images(name, tmp_path):
    IMAGES[name](tmp_path / name)
    assert rdlse("segment", tmp_path / name, "-o", tmp_path / "mask.png") == 0
    assert np.array_equal(Image.open(tmp_path / "mask.png"), 255 * MASK)


def medical_volume():
    image = sitk.GetImageFromArray(VOLUME.astype(np.int16) * 900 - 500)
    image.SetSpacing((0.5, 0.75, 2.0))
    image.SetOrigin((10.0, -20.0, 30.0))
    image.SetDirection(POSE)
    return image


def write_series(folder):
    folder.mkdir()
    image, writer = medical_volume(), sitk.ImageFileWriter()
    writer.KeepOriginalImageUIDOn()
    for z in range(image.GetDepth()):
        plane = image[:, :, z]
        position = "\\".join(map(str, image.TransformIndexToPhysicalPoint((0, 0, z))))
        tags = {"0020|000e": "1.2.3", "0008|0060": "CT", "0020|0032": position}
        for key, value in (tags | {"0020|0037": "0\\-1\\0\\1\\0\\0"}).items():
            plane.SetMetaData(key, value)
        writer.SetFileName(str(folder / f"{z * 5 % 12}.dcm"))  # names in no useful order
        writer.Execute(plane)


@pytest.mark.parametrize("name", ["a.nii", "Ä b.Nii.GZ", "a.NRRD", "a.mha", "series"])
def test_a_volume_keeps_its_geometry(name, tmp_path):
    if name == "series":
        write_series(tmp_path / name)
    else:
        plain = tmp_path / ("plain." + name.lower().split(".", 1)[1])
        sitk.WriteImage(medical_volume(), plain)
        plain.rename(tmp_path / name)
    assert read(tmp_path / name).spacing == (2.0, 0.75, 0.5)
    assert rdlse("segment", tmp_path / name, "-o", tmp_path / "mask.nii.gz") == 0
    mask = sitk.ReadImage(tmp_path / "mask.nii.gz")
    assert np.array_equal(sitk.GetArrayFromImage(mask), VOLUME)
    assert mask.GetSpacing() + mask.GetOrigin() == (0.5, 0.75, 2.0, 10.0, -20.0, 30.0)
    assert mask.GetDirection() == pytest.approx(POSE)


def paged(path):
    for plane in VOLUME:
        tifffile.imwrite(path, plane.astype("u1"), append=True)


STACKS = {
    "imagej": {"imagej": True, "resolution": (2, 4), "metadata": {"axes": "ZYX", "spacing": 3}},
    "ome": {"ome": True, "metadata": {
        "axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 250,
        "PhysicalSizeYUnit": "nm", "PhysicalSizeZ": 3}},
}  # fmt: skip


@pytest.mark.parametrize("kind", [*STACKS, "paged"])
def test_tiff_stacks(kind, tmp_path, monkeypatch):
    from torch_rdlse._cli import segmenting

    seen = []

    def spy(*arguments, **options):
        seen.append(options["spacing"])
        return rd.segment_batch(*arguments, **options)

    monkeypatch.setattr(segmenting, "segment_batch", spy)
    path = tmp_path / "stack.tif"
    paged(path) if kind == "paged" else tifffile.imwrite(path, VOLUME.astype("u2"), **STACKS[kind])
    assert rdlse("segment", path, "-o", tmp_path / "out") == 0
    mask = read(tmp_path / "out/stack_mask.tif")
    assert np.array_equal(mask.pixels[0] > 0, VOLUME)
    assert kind == "paged" or seen == [mask.spacing] == [(3, 0.25, 0.5)]


def test_an_ambiguous_array_names_the_flag(tmp_path, capsys):
    np.save(tmp_path / "a.npy", np.stack([GREY] * 3))
    assert rdlse("segment", tmp_path / "a.npy", "-o", tmp_path / "m.npy") == 1
    assert "--channel-axis" in capsys.readouterr().err
    for axis, shape in (("0", (40, 56)), ("none", (3, 40, 56))):
        rdlse("segment", tmp_path / "a.npy", "-o", tmp_path / f"{axis}.npy", "--channel-axis", axis)
        assert np.load(tmp_path / f"{axis}.npy").shape == shape


def test_pickles_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}, {}]]), allow_pickle=True)
    with pytest.raises(ValueError, match="never unpickled"):
        read(tmp_path / "a.npy")


@pytest.mark.parametrize(
    "kind", ["png", "jpg", "bmp", "tif", "npy", "nii", "nii.gz", "nrrd", "mha"]
)
def test_a_truncated_file_is_never_read_as_whole(kind, tmp_path):
    path, noise = (
        tmp_path / f"a.{kind}",
        np.random.default_rng(0).integers(255, size=(8, 40, 40), dtype="u1"),
    )
    if kind in ("png", "jpg", "bmp"):
        Image.fromarray(noise[0]).save(path)
    elif kind == "tif":
        first, *rest = map(Image.fromarray, noise)
        first.save(path, save_all=True, append_images=rest)
    else:
        np.save(path, noise) if kind == "npy" else sitk.WriteImage(
            sitk.GetImageFromArray(noise), path
        )
    assert rdlse("segment", path, "-o", tmp_path / "whole") == 0
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 5 // 8])
    assert rdlse("segment", path, "-o", tmp_path / "cut") == 1
    assert not (tmp_path / "cut").exists()


@pytest.mark.parametrize(
    ("flags", "message"), [([], "--max-voxels"), (["--max-voxels", 10**15], "GB of memory")]
)
def test_a_huge_volume_is_refused_from_its_header(flags, message, tmp_path, capsys):
    header = "NRRD0004\ntype: uchar\ndimension: 3\nsizes: 9000 9000 9000\nencoding: raw\n\n"
    (tmp_path / "huge.nrrd").write_text(header)
    assert rdlse("segment", tmp_path / "huge.nrrd", "-o", tmp_path / "out", *flags) == 1
    assert message in capsys.readouterr().err


def test_a_missing_extra_is_named(tmp_path, monkeypatch, capsys):
    sitk.WriteImage(medical_volume(), tmp_path / "a.nii")
    monkeypatch.setitem(sys.modules, "nibabel", None)
    assert rdlse("segment", tmp_path / "a.nii", "-o", tmp_path / "out") == 1
    assert 'pip install ".[medical]"' in capsys.readouterr().err


@pytest.mark.parametrize("name", ["mask.png", "mask.nii.gz", "mask.npy"])
def test_a_tensor_is_written_like_its_array(name, tmp_path):
    for mask in (torch.tensor(MASK), 3 * torch.tensor(MASK).long()):
        io.write_mask(tmp_path / name, mask)
        found = io.read(tmp_path / name, labels=True).pixels
        io.write_mask(tmp_path / name, mask.numpy())
        assert found.any() and np.array_equal(found, io.read(tmp_path / name, labels=True).pixels)
