"""A file from ``torch.save(module)`` or ``pickle`` names each class by a module that may move.

``weights_only=True`` goes by the name alone, and ``safe_globals([Refine])`` allows only the present
one. So the former names are allowed here, and those of the private parts, which users cannot list.
Building any of these classes only stores its arguments.
"""

import importlib
import sys
from importlib.util import find_spec
from types import ModuleType

import torch

from ._refiner.learned.cascade import Cascade, Evolution
from ._refiner.learned.network import Network

_REGULARIZERS = "ReactionDiffusion Unregularized GDRLSE Reinitialization Gaussian Box"
_MOVED = {  # a former module: the present one, and the classes that files hold
    # of 869f7d2
    "_layer": ("_evolution.layer", "RDLSE"),
    "_models": ("_equation.models", "Motion EdgeBased GAC ChanVese Force"),
    "_refine": ("_refiner.layer", "Refine"),
    "_wrapper": ("_refiner.wrapper", "Refined"),
    "_solve": ("_shapes.segmentation", "Segmentation"),
    "_segment": ("_solver.segment", ""),
    "regularizers": ("_equation.regularizers", _REGULARIZERS),
    # of 1451069
    "_solver.loop": ("_shapes.segmentation", "Segmentation"),
    "_refiner.cascade": ("_refiner.learned.cascade", "Cascade Evolution"),
    "_refiner.gates": ("_refiner.learned.network", "Gates"),
    # of 83eed13
    "_refiner.learned.gates": ("_refiner.learned.network", "Gates"),
}
_RENAMED = {"Gates": "Network"}

for _former, (_present, _classes) in _MOVED.items():
    _name = f"{__package__}.{_former}"
    _module = importlib.import_module(f".{_present}", __package__)
    _held = {name: getattr(_module, _RENAMED.get(name, name)) for name in _classes.split()}
    if find_spec(_name) is None:  # a module that is still there has to import them itself
        sys.modules[_name] = ModuleType(_name)
        vars(sys.modules[_name]).update(vars(_module) | _held)
    torch.serialization.add_safe_globals([(x, f"{_name}.{name}") for name, x in _held.items()])
torch.serialization.add_safe_globals([Cascade, Evolution, Network])
