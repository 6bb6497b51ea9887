"""The examples in the README and the docs, the notebooks and the plots all run."""

import inspect
import os
import re
import shlex

import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np
import pytest
from PIL import Image

import torch_rdlse as rd
from torch_rdlse import viz
from torch_rdlse._cli.main import main

from . import interface
from .problems import ROOT, disk_image, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_and_links(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if "from_pretrained" in code and not os.environ.get("CI"):
            continue  # it downloads a model
        if language == "python":
            exec(code, namespace)
        elif language == "console":
            assert all(main(shlex.split(line)[1:]) == 0 for line in code.splitlines())
    assert all((page.parent / link).exists() for link in re.findall(r"\]\(([\w./]+)[#)]", text))


def test_every_public_name_is_listed_and_says_what_it_returns():
    listed = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for name, value in interface.callables():
        if name.startswith("training") or name.endswith("extra_repr"):
            continue
        assert "." in value.__qualname__ or f"`{value.__name__}`" in listed, name
        returned = inspect.signature(value).return_annotation
        if not (inspect.isclass(value) or returned is None):
            assert re.search(r"^(Returns|Yields):$", inspect.getdoc(value), re.MULTILINE), name


REPORT = ROOT / "notebooks/5_gpu_report.ipynb"
every_notebook = pytest.mark.parametrize(
    "path", sorted(set(ROOT.glob("notebooks/*.ipynb")) - {REPORT}), ids=lambda path: path.stem
)


@every_notebook
def test_notebooks_are_saved_with_their_pictures(path):
    assert '"image/png"' in path.read_text(encoding="utf-8")


@every_notebook
@pytest.mark.slow
@pytest.mark.untraced
def test_notebooks(path, monkeypatch):
    if "from_pretrained" in path.read_text(encoding="utf-8") and not os.environ.get("CI"):
        pytest.skip("downloads 88 MB")
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbclient.execute(nbformat.read(path, 4), cwd=path.parent, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
@pytest.mark.lengthy
@pytest.mark.untraced
def test_the_notebook_for_a_hosted_gpu_writes_the_report(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    nbclient.execute(nbformat.read(REPORT, 4), cwd=tmp_path, timeout=900)
    assert "All passed" in (tmp_path / "rdlse-doctor.md").read_text(encoding="utf-8")


def test_plots_draw_the_zero_level(tmp_path):
    states = [rd.disk((32, 32), radius=radius) for radius in (5, 7, 9)]
    (lines,) = viz.plot_contours(disk_image(), states[-1][None, None]).collections
    assert np.hypot(*(lines.get_paths()[0].vertices - 15.5).T) == pytest.approx(9, abs=0.05)
    viz.animate(disk_image(), states).save(tmp_path / "a.gif", writer="pillow")
    assert Image.open(tmp_path / "a.gif").n_frames == 3
    plt.close("all")


@pytest.mark.slow
@pytest.mark.untraced
def test_the_wheel_built_from_the_sdist_runs_the_demo(tmp_path):
    python("-m", "build", "--no-isolation", "--outdir", tmp_path)
    (wheel,), site = tmp_path.glob("*.whl"), tmp_path / "site"
    python("-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel, cwd=tmp_path)
    assert (site / "torch_rdlse/py.typed").exists() and not (site / "training").exists()
    printed = python(
        site / "bin/rdlse", "demo", cwd=tmp_path, PYTHONPATH=str(site), PATH=os.devnull
    )
    assert "fused backend" in printed
    code = "import torch_rdlse as rd; rd.Refine.pretrained(); print(rd.__file__)"
    assert str(site) in python("-c", code, cwd=tmp_path, PYTHONPATH=str(site))
