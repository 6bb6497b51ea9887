"""Small scenes with a rough prediction, and files of them as other libraries write those."""

import nibabel
import numpy as np
from PIL import Image

from ..problems import noise
from .test_files import rdlse


def round_thing(shape, centre, radius):
    return sum((x - c) ** 2 for x, c in zip(np.indices(shape), centre, strict=True)) < radius**2


def photographed(labels):
    return (60 + 120 * labels / labels.max() + noise(labels.shape, 5)).astype("u1")


DISK, BALL = round_thing((96, 96), (40, 56), 20), round_thing((28, 32, 36), (12, 18, 20), 8)
THREE = DISK + 2 * round_thing((96, 96), (76, 20), 12)
PICTURE, SCAN = photographed(DISK), photographed(BALL)
ROUGH, ROUGH_BALL, ROUGH_THREE = (np.roll(x, 2, 1) for x in (DISK, BALL, THREE))
AFFINE = np.array([[0.8, 0.6, 0, -31], [-0.6, 0.8, 0, 12.5], [0, 0, 1.2, 40], [0, 0, 0, 1]])


def nifti(array, affine=AFFINE):
    return nibabel.Nifti1Image(array, affine, dtype=array.dtype)


def png(name, array, **options):
    Image.fromarray(array).save(name, **options)
    return name


def refine(image, prediction, output, *flags):
    return rdlse("refine", image, "--prediction", prediction, "-o", output, "--overwrite", *flags)


def loaded(name):
    return np.asarray(nibabel.load(name).dataobj if ".nii" in name else Image.open(name))
