"""The choice between the fused kernels and the torch backend."""

from torch.autograd import forward_ad

from .._equation.regularizers import ReactionDiffusion, _Regularizer
from .._fused import selftest
from .._runtime import background
from .._runtime.mode import Mode

BACKENDS = ("auto", "torch", "fused")
DEFAULT_REGULARIZER = ReactionDiffusion()


def with_backend(
    mode: Mode,
    backend: str,
    *,
    regularizer: _Regularizer = DEFAULT_REGULARIZER,
    custom_force: bool = False,
    group: str = "",
    pixels: int = 0,
) -> Mode:
    """A mode from ``mode_of``, with the backend that serves the user's choice.

    A call on so many ``pixels`` need not wait for its ``group`` of the CPU's kernels to compile.
    """
    if backend == "torch" or (backend == "auto" and mode.exported):
        return mode  # an exported program must run without this package
    may_defer = group and backend == "auto" and mode.readable
    if may_defer and background.is_pending(group, pixels):
        return mode
    if custom_force:
        obstacle = "a user's force has no kernel"
    elif forward_ad._current_level >= 0:  # a compiled operator would drop the tangents silently
        obstacle = "it has no forward-mode derivatives"
    elif not isinstance(regularizer, ReactionDiffusion):
        obstacle = "only the 'rd' regularizer has kernels"
    else:
        obstacle = selftest.device_obstacle(str(mode.device), backend == "auto")
    if obstacle and backend == "fused":
        raise RuntimeError(f'The fused backend cannot serve: {obstacle}. Use backend="torch".')
    return mode if obstacle else mode._replace(backend="fused", may_fall_back=backend == "auto")
