"""Which stages make up each kind of launch."""

from . import adjoint, forward
from .language import Spec, Stage


def stages(program: str, spec: Spec) -> list[tuple[Stage, int]]:
    """The stages in order, each with its halo: how far past a tile the later ones read it."""
    curved = "curvature" in spec.inputs
    table = {
        "measure": [(forward.measure, 0, True)],
        "step": [
            (forward.normals_and_gates, 2, curved),
            (forward.reaction, 1, True),
            (forward.diffusion, 0, True),
        ],
        "step_adjoint": [
            (adjoint.pull, 3, spec.moments > 0),
            (forward.normals, 3, curved),
            (adjoint.reaction_adjoint, 2, True),
            (adjoint.normals_adjoint, 1, curved),
            (adjoint.gather, 0, True),
        ],
        "finish": [(adjoint.finish, 0, True)],
    }
    return [(stage, halo) for stage, halo, present in table[program] if present]
