"""The module names that files from ``torch.save(module)`` and ``pickle`` may hold."""

import importlib
import sys

_MOVED = {  # format 1
    "_layer": "_evolution.layer",
    "_models": "_equation.models",
    "_refine": "_refiner.layer",
    "_wrapper": "_refiner.wrapper",
    "_solve": "_solver.loop",
    "_segment": "_solver.segment",
}

for _former, _current in _MOVED.items():
    sys.modules[f"{__package__}.{_former}"] = importlib.import_module(f".{_current}", __package__)
