"""The manual as a site: sphinx-build -W docs build/html.

The pages are plain Markdown, so that they can be read in a checkout too.
"""

import os
import re
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import torch_rdlse as rd
from torch_rdlse import io, viz

os.environ["TORCH_RDLSE_WAIT"] = "1"  # the examples leave no process behind
project, release, copyright = "torch_rdlse", rd.__version__, "The torch_rdlse contributors"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["examples"]
nitpicky = True
nitpick_ignore_regex = [("py:exc", ".*Error"), ("py:class", r"numpy\..*|.*\.Array")]  # not ours

html_theme, html_title = "furo", "torch_rdlse"
html_static_path, html_css_files = ["_static"], ["manual.css"]
myst_heading_anchors = 3
copybutton_exclude = ".linenos, .gp, .go"

autodoc_typehints = "none"  # the docstrings give shapes, which say more
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": 3600,
    "show_signature": False,
    "capture_repr": (),
}

_ROOT = Path(__file__).parents[1]
_FROM_ROOT = {"index": "README.md", "changelog": "CHANGELOG.md", "contributing": "CONTRIBUTING.md"}
_ON_THE_SITE = {file: f"{page}.md" for page, file in _FROM_ROOT.items()} | {
    "docs/examples": "gallery/index.rst"
}


def _rebased(link: re.Match[str]) -> str:
    path = link[1]
    inside = path.removeprefix("docs/") if path.startswith("docs/") else f"../{path}"
    return f"]({_ON_THE_SITE.get(path, inside)}"


def _prepend_root_page(app: Sphinx, page: str, source: list[str]) -> None:
    """The README and its neighbours are pages too, with their links seen from here."""
    if page in _FROM_ROOT:
        app.env.note_dependency(str(_ROOT / _FROM_ROOT[page]))
        text = (_ROOT / _FROM_ROOT[page]).read_text("utf-8")
        source[0] = re.sub(r"\]\(([\w./]+)(?=[#)])", _rebased, text) + "\n" + source[0]


def _public_names() -> dict[str, str]:
    """Each way in which a page may write a public name, and its full name."""
    names = {}
    for module in (viz, io, rd.regularizers, rd.losses, rd):
        for name in module.__all__:
            value: Any = getattr(module, name)
            members = vars(value) if isinstance(value, type) else {}
            methods = [x for x in members if x[0] != "_" and callable(getattr(value, x))]
            for path in (name, *(f"{name}.{method}" for method in methods)):
                full = f"{module.__name__}.{path}"
                names |= dict.fromkeys((path, full, full.removeprefix("torch_rdlse.")), full)
    return names


def _link_public_names(app: Sphinx, tree: nodes.document) -> None:
    """Inline code such as `Refine.pretrained()` becomes a link to its docstring."""
    names, unlinked = _public_names(), (nodes.reference, nodes.title, addnodes.pending_xref)
    for code in list(tree.findall(nodes.literal)):
        call = re.fullmatch(r"(?:rd\.)?([\w.]+)(\(.*)?", code.astext())
        if call and call[1] in names and not isinstance(code.parent, unlinked):
            target = {"refdomain": "py", "reftype": "obj", "reftarget": names[call[1]]}
            code.replace_self(addnodes.pending_xref("", code.deepcopy(), **target))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _prepend_root_page)
    app.connect("doctree-read", _link_public_names)
