"""``--parts``, ``--holes``, ``--smallest`` and ``--encloses``."""

import dataclasses
from argparse import Namespace
from typing import Any

import numpy as np

from .. import ShapePrior
from .._io.declarations import DECLARED, declaration
from .._io.picture import Picture
from .items import Outcome


def declared_by(arguments: Namespace) -> dict[str, Any]:
    """Checked, so that a wrong one is refused before any work."""
    options = declaration({name: getattr(arguments, name) for name in DECLARED})
    ShapePrior(**options)
    return options


def shaped(outcome: Outcome, picture: Picture, options: dict[str, Any]) -> Outcome:
    """Classes are declared by their values, and the outcome holds their ranks."""
    result, coding = outcome.result, outcome.coding
    if coding is not None:
        ranks = {int(name): rank for rank, name in enumerate(coding.names) if rank}

        def rank_of(value: int) -> int:
            return ranks.setdefault(value, len(ranks) + 1)

        options = {
            name: {rank_of(k): rank_of(x) if name == "encloses" else x for k, x in own.items()}
            if isinstance(own, dict)
            else own
            for name, own in options.items()
        }
        if len(ranks) >= len(coding.names):  # an absent ring may have to be made
            names = [int(coding.names[0]), *ranks]
            coding = coding._replace(names=np.array(names, "i8" if min(names) < 0 else "u8"))
        result = dataclasses.replace(result, mask=result.mask.astype(np.int32))
        if result.phi.ndim > result.mask.ndim:  # so that no label takes another's pixels
            result = dataclasses.replace(result, phi=result.phi.max(0))
            outcome = outcome._replace(labelled=True)
    prior = ShapePrior(**options, spacing=picture.spacing)
    return outcome._replace(result=prior.impose(result), coding=coding)
