"""The backward pass of ``network.layer``. It works out the messages and hidden channels anew."""

from typing import Any

from ...._runtime.kernels import helper, kernel
from ...._runtime.lanes import LANES, address, as_floats, as_lanes, lanes, sigmoid, stack, summed
from .network import PANEL, SHARES, WIDTH, panel, plus, product, put, with_messages

CHUNK = 1024  # pixels. Each has its own sums for the weights, so threads change no result.
SPAN = 32  # pixels at a time
LAYER_ROWS = 1 + 3 * WIDTH  # of those sums: the hidden channels' matrix, and then the update's


@helper
def add_outer(sums: Any, rows: int, inputs: Any, steps: Any, grads: Any, pixels: int) -> None:
    """Add inputsᵀ · grads to a matrix's ``rows``, in fours. ``steps`` are as in ``product``."""
    for row in range(0, rows, 4):
        for column in range(0, WIDTH, PANEL):
            out = address(sums, row * WIDTH + column)
            a, b = panel(out), panel(address(out, WIDTH))
            c, d = panel(address(out, 2 * WIDTH)), panel(address(out, 3 * WIDTH))
            for j in range(pixels):
                x = address(inputs, j * steps[0] + row * steps[1])
                grad = panel(address(grads, j * WIDTH + column))
                a, b = plus(a, x[0], grad), plus(b, x[steps[1]], grad)
                c, d = plus(c, x[2 * steps[1]], grad), plus(d, x[3 * steps[1]], grad)
            put(out, a)
            put(address(out, WIDTH), b)
            put(address(out, 2 * WIDTH), c)
            put(address(out, 3 * WIDTH), d)


@helper
def through_silu(values: Any, grads: Any, of_bias: Any, pixels: int) -> None:
    """Activate the ``values``, and take the ``grads`` back to before that."""
    for j in range(pixels):
        for k in range(6):
            share = sigmoid(values[6 * j + k])
            values[6 * j + k] *= share
            grads[6 * j + k] *= share + values[6 * j + k] * (1.0 - share)
            of_bias[k] += grads[6 * j + k]


@kernel
def layer_adjoint(
    states: Any,
    neighbours: Any,
    weights: Any,
    to_hidden: Any,
    from_hidden: Any,
    from_update: Any,
    grads: Any,
    of_messages: Any,
    of_links: Any,
    of_matrices: Any,
    lo: int,
    hi: int,
) -> None:
    """The ``grads`` of its results become those of its ``states``, but for what messages bring.

    ``of_links`` is added to, but for the first share, whose weights follow from the image alone.
    """
    zero, state, around = lanes(0), as_lanes(states), neighbours.shape[1]
    both, of_both = stack(12 * SPAN, zero), stack(12 * SPAN, zero)
    hidden, of_hidden = stack(6 * SPAN, zero), stack(6 * SPAN, zero)
    for chunk in range(lo, hi):
        sums = address(of_matrices, chunk * LAYER_ROWS * WIDTH)
        for first in range(chunk * CHUNK, min((chunk + 1) * CHUNK, len(states)), SPAN):
            count, grad = min(SPAN, len(states) - first), address(as_lanes(grads), 6 * first)
            inputs, outer = as_floats(both), as_floats(grad)
            active, inner = as_floats(hidden), as_floats(of_hidden)
            with_messages(both, state, neighbours, weights, first, count)
            product(active, count, inputs, (2 * WIDTH, 1), 2 * WIDTH, to_hidden, WIDTH)
            product(inner, count, outer, (WIDTH, 1), WIDTH, from_update, WIDTH)
            through_silu(hidden, of_hidden, as_lanes(sums), count)
            add_outer(address(sums, WIDTH), 2 * WIDTH, inputs, (2 * WIDTH, 1), inner, count)
            add_outer(
                address(sums, (1 + 2 * WIDTH) * WIDTH), WIDTH, active, (WIDTH, 1), outer, count
            )
            product(as_floats(of_both), count, inner, (WIDTH, 1), WIDTH, from_hidden, 2 * WIDTH)
            for j in range(count):
                message = address(of_both, 12 * j + 6)
                for k in range(6):
                    grad[6 * j + k] += of_both[12 * j + k]
                    as_lanes(of_messages)[6 * (first + j) + k] = message[k]
                links, lane = (first + j) // LANES * around * LANES, j % LANES
                for n in range(around if len(of_links) else 0):
                    row = address(state, 6 * address(neighbours, links + lane)[n * LANES])
                    out = address(of_links, SHARES * (links + n * LANES) + lane)
                    out[LANES] += summed(message[2] * row[2] + message[3] * row[3])
                    out[2 * LANES] += summed(message[4] * row[4] + message[5] * row[5])


@kernel
def add_messages(
    of_messages: Any, neighbours: Any, weights: Any, grads: Any, lo: int, hi: int
) -> None:
    """Links are mutual, so each pixel can gather what its neighbours would have to scatter."""
    around, linked, message = neighbours.shape[1], address(neighbours, 0), as_lanes(of_messages)
    for j in range(lo, hi):
        out = address(as_lanes(grads), 6 * j)
        a, b, c, d, e, f = out[0], out[1], out[2], out[3], out[4], out[5]
        for n in range(around):
            other = linked[((j >> 3) * around + n) * LANES + (j & 7)]
            back = ((other >> 3) * around + around - 1 - n) * LANES
            if linked[back + (other & 7)] != j:
                continue
            row, weight = address(message, 6 * other), address(weights, SHARES * back + (other & 7))
            a, b = a + weight[0] * row[0], b + weight[0] * row[1]
            c, d = c + weight[LANES] * row[2], d + weight[LANES] * row[3]
            e, f = e + weight[2 * LANES] * row[4], f + weight[2 * LANES] * row[5]
        out[0], out[1], out[2], out[3], out[4], out[5] = a, b, c, d, e, f
