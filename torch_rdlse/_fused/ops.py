"""The fused path as ``torch.library`` operators, with their autograd and vmap rules."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._equation.algorithm_1 import reaction_diffusion_step
from .._equation.terms import Scheme, Terms
from .._runtime.fallback import with_fallback
from .._runtime.mode import Mode
from .timeline import Timeline, saved_shapes

_LIBRARY = torch.library.Library("torch_rdlse", "DEF")


def operator(name: str, *tags: torch.Tag) -> Callable[[Any], Any]:
    """Like ``torch.library.custom_op``, whose first call spends seconds importing the compiler."""

    def define(function: Any) -> Any:
        schema = torch.library.infer_schema(function, mutates_args=(), op_name=name)
        _LIBRARY.define(schema, tags=tags)
        _LIBRARY.impl(name, function, "CompositeExplicitAutograd")
        return getattr(torch.ops.torch_rdlse, name).default

    return define


def _unpack(
    terms: Sequence[Tensor], header: str, numbers: Sequence[float], window: Sequence[int]
) -> tuple[dict[str, Tensor], Scheme]:
    """Operators take only flat arguments; :func:`evolve` packs them."""
    gate, kind, *names = header.split()
    eps, width, well, *spacing = numbers
    scheme = Scheme(tuple(spacing), gate, kind != "paper", eps, width, well, tuple(window))
    scheme = scheme._replace(upwind=kind == "upwind")
    return dict(zip(names, terms, strict=True)), scheme


@operator("evolve")
def evolve_op(
    phi: Tensor,
    terms: list[Tensor],
    header: str,
    numbers: list[float],
    window: list[int],
    steps: int,
    keep: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """The last state, the checkpoints and the region sums."""
    return Timeline(phi, *_unpack(terms, header, numbers, window)).forward(steps, keep)


@torch.library.register_fake(evolve_op)
def _(phi: Tensor, terms: list[Tensor], *options: Any) -> tuple[Tensor, ...]:
    shapes = saved_shapes(phi, *_unpack(terms, *options[:3]), *options[3:])
    return tuple(phi.new_empty(shape) for shape in (phi.shape, *shapes))


@operator("evolve_backward")
def evolve_backward_op(
    grad: Tensor,
    phi: Tensor,
    states: Tensor,
    sums: Tensor,
    terms: list[Tensor],
    header: str,
    numbers: list[float],
    window: list[int],
    steps: int,
    wanted: list[int],
) -> list[Tensor]:
    """The gradients of φ and of the terms whose positions are in ``wanted``."""
    named, scheme = _unpack(terms, header, numbers, window)
    timeline = Timeline(phi, named, scheme)
    if sums.shape != saved_shapes(phi, named, scheme, steps, True)[1] or (
        steps > 1 and not len(states)
    ):
        _, states, sums = timeline.forward(steps, True)  # exported without a need for gradients
    return timeline.backward(grad, steps, states, sums, [list(named)[index] for index in wanted])


@torch.library.register_fake(evolve_backward_op)
def _(grad: Tensor, phi: Tensor, *rest: Any) -> list[Tensor]:
    terms, wanted = rest[2], rest[-1]
    return [like.new_empty(like.shape) for like in (phi, *(terms[index] for index in wanted))]


def _register_vmap(op: Any, input_axes: Sequence[int], output_axes: Sequence[int]) -> None:
    """Fold the mapped axis into the batch axis, which is at 0 unless the lists say otherwise."""

    def rule(info: Any, in_dims: Sequence[Any], *arguments: Any) -> tuple[Any, Any]:
        def fold(value: Any, dim: Any, axis: int) -> Any:
            if isinstance(value, list) and value and isinstance(value[0], Tensor):
                return [fold(item, item_dim, 0) for item, item_dim in zip(value, dim, strict=True)]
            if not isinstance(value, Tensor):
                return value
            if dim is None:
                value, dim = value.expand(info.batch_size, *value.shape), 0
            return value.movedim(dim, axis).flatten(axis, axis + 1)

        axes = [*input_axes, *[0] * len(arguments)]
        results = op(*map(fold, arguments, in_dims, axes))
        dims = [*output_axes, *[0] * len(results)][: len(results)]
        unfolded = [
            result.unflatten(axis, (info.batch_size, result.shape[axis] // info.batch_size))
            for result, axis in zip(results, dims, strict=True)
        ]
        return type(results)(unfolded), type(results)(dims)

    torch.library.register_vmap(op, rule)


_register_vmap(evolve_op, (), (0, 1, 1))
_register_vmap(evolve_backward_op, (0, 0, 1, 1), ())


def _refuse(ctx: Any, *grads: Any) -> NoReturn:
    raise RuntimeError(
        'The fused backend has no second or forward-mode derivatives. Use backend="torch".'
    )


def _save(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
    phi, terms, *ctx.options, _ = inputs
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(phi, *output[1:], *terms)


def _gradients(
    ctx: Any, grad: Tensor | None, needs: Sequence[bool], run: Callable[..., Sequence[Tensor]]
) -> tuple[Tensor | None, list[Tensor | None]]:
    if grad is None:
        return None, [None] * len(needs)
    phi, states, sums, *terms = ctx.saved_tensors
    wanted = [index for index, needed in enumerate(needs) if needed]
    phi_grad, *grads = run(grad, phi, states, sums, terms, *ctx.options, wanted)
    found = dict(zip(wanted, grads, strict=True))
    return phi_grad, [found.get(index) for index in range(len(terms))]


def _backward(ctx: Any, grad: Tensor | None, *_: Any) -> tuple[Any, ...]:
    grads = _gradients(ctx, grad, ctx.needs_input_grad[1], evolve_backward_op)
    return *grads, None, None, _no_grads(ctx.options[2]), None, None


def _no_grads(values: list[int]) -> list[None] | None:
    """An empty list counts as a list of tensors, which needs a list of gradients."""
    return None if values else []


torch.library.register_autograd(evolve_op, _backward, setup_context=_save)
torch.library.register_autograd(evolve_backward_op, _refuse)


def _backward_in_torch(grad: Tensor, phi: Tensor, *rest: Any) -> list[Tensor]:
    """``evolve_backward_op`` by the definition, for when the adjoint's kernel fails."""
    _, _, terms, *options, steps, wanted = rest

    def run(phi: Tensor, terms: list[Tensor]) -> Tensor:
        named, scheme = _unpack(terms, *options)
        for _ in range(steps):
            phi = reaction_diffusion_step(phi, Terms(**named), scheme)
        return phi

    phi_grad, grads = torch.func.vjp(run, phi, terms)[1](grad)
    return [phi_grad, *(grads[index] for index in wanted)]


# torch.func cannot use the rules above, so eager code reaches the operators through these.
class _Evolve(torch.autograd.Function):
    generate_vmap_rule = True
    jvp = staticmethod(_refuse)

    @staticmethod
    def forward(options: Callable[[], Any], phi: Tensor, *terms: Tensor) -> tuple[Tensor, ...]:
        return evolve_op(phi, list(terms), *options()[0])

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
        options, ctx.mode = inputs[0]()
        _save(ctx, (inputs[1], inputs[2:], *options), output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, *_: Any) -> tuple[Any, ...]:
        def fused(*arguments: Any) -> Sequence[Tensor]:
            return _EvolveBackward.apply(lambda: arguments[5:], *arguments[:4], *arguments[4])

        def gradients(mode: Mode) -> Any:
            run: Any = fused if mode.backend == "fused" else _backward_in_torch
            return _gradients(ctx, grad, ctx.needs_input_grad[2:], run)

        phi_grad, grads = with_fallback(ctx.mode, gradients, "the evolution's backward pass")
        return None, phi_grad, *grads


class _EvolveBackward(torch.autograd.Function):
    generate_vmap_rule = True
    jvp = backward = staticmethod(_refuse)

    @staticmethod
    def forward(options: Callable[[], Any], *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(evolve_backward_op(*tensors[:4], list(tensors[4:]), *options()))

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
        """Nothing is saved, since there is no derivative."""


def evolve(phi: Tensor, terms: Terms, scheme: Scheme, steps: int, mode: Mode) -> Tensor:
    """Run ``steps`` fused iterations, differentiably."""
    present = {name: term for name, term in zip(terms._fields, terms) if term is not None}  # noqa: B905
    tensors = [term.expand(phi.shape[0], *term.shape[1:]) for term in present.values()]
    keep = torch.is_grad_enabled() and any(t.requires_grad for t in (phi, *present.values()))
    kind = "upwind" if scheme.upwind else "stable" if scheme.stable else "paper"
    header = " ".join([scheme.gate, kind, *present])
    numbers = [float(scheme.eps), float(scheme.width), float(scheme.well), *scheme.spacing]
    options = (header, numbers, list(scheme.window), steps, keep)
    if mode.compiled or not (keep or mode.transformed):
        return evolve_op(phi, tensors, *options)[0]
    # The options travel in a closure, which torch.func does not take apart.
    return _Evolve.apply(lambda: (options, mode), phi, *tensors)[0]
