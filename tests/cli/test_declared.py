"""A declared shape, from the command."""

import numpy as np
import pytest

from benchmarks.shapes.topology import has_shape

from ..io.scenes import DISK, loaded, photographed, png, refine, round_thing
from ..io.test_files import rdlse

pytestmark = pytest.mark.usefixtures("in_tmp_path")
CORE, SPECK = round_thing((96, 96), (40, 68), 11), round_thing((96, 96), (80, 12), 5)
LABELS = np.select([CORE, DISK | SPECK], [200, 90]).astype("u1")


@pytest.mark.parametrize("command", ["refine", "pretrained", "smooth", "no ring"])
def test_classes_go_by_their_values(command):
    flags = "--parts", "1", "--holes", "90:0", "--encloses", "90:200", "--contours", "--overlay"
    png("a.png", photographed(LABELS)), png("p.png", LABELS * CORE if " " in command else LABELS)
    if command in ("refine", "pretrained"):
        assert (
            refine("a.png", "p.png", "m.png", *flags, *["--pretrained"] * (command != "refine"))
            == 0
        )
    else:
        assert rdlse("smooth", "p.png", "-o", "m.png", *flags) == 0
    found = loaded("m.png")
    assert has_shape(found, parts=1, holes={90: 0}, encloses={90: 200})
    assert (found[CORE] == 200).mean() > 0.85 and not found[SPECK].any()


@pytest.mark.parametrize(("smallest", "kept"), [(10, True), (30, False)])
def test_sizes_are_in_the_units_of_the_spacing(smallest, kept):
    flags = "--smallest", smallest, "--spacing", "0.5,0.5"
    assert rdlse("segment", png("a.png", photographed(DISK | SPECK)), "-o", "m.png", *flags) == 0
    assert np.unique(loaded("m.png")).tolist() == [0, 255] and loaded("m.png")[SPECK].any() == kept


@pytest.mark.parametrize(
    ("flags", "message"), [("--parts one", "like 1"), ("--encloses 1:2,2:1", "each other")]
)
def test_a_wrong_declaration_is_refused_before_any_work(flags, message, capsys):
    assert rdlse("smooth", png("p.png", LABELS), "-o", "m.png", *flags.split()) == 2
    assert message in capsys.readouterr().err
