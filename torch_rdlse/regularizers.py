"""What keeps φ well behaved: the paper's diffusion step, and the rivals that it is compared with.

Pass one as ``regularizer=``, or pass its name for the default settings. Only
:class:`ReactionDiffusion` has fused kernels.
"""

from ._equation.regularizers import (
    GDRLSE,
    Box,
    Gaussian,
    ReactionDiffusion,
    Reinitialization,
    Unregularized,
)

__all__ = ["GDRLSE", "Box", "Gaussian", "ReactionDiffusion", "Reinitialization", "Unregularized"]
