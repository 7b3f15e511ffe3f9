"""The linear recurrence s' = A s + B u, many periods at a time."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_BLOCK = 16
_SHORT = 512  # periods that are quicker to take one at a time than to compile in blocks


def states(law: Array, impact: Array, start: Array, inputs: Array) -> Array:
    """The states (T + 1, n) from `start` (n,), for `law` (n, n), `impact` (n, k), `inputs` (T, k).

    Within a block of periods the states are one matrix product of its inputs and its first state.
    The first states follow a recurrence of the same kind, which is 16 times shorter.
    """
    (periods, k), n = inputs.shape, len(start)
    if periods <= _SHORT or n == 0 or n * k > 400:
        last, path = lax.scan(lambda s, u: (law @ s + impact @ u, s), start, inputs)
        return jnp.vstack([path, last])

    identity = jnp.eye(n, dtype=law.dtype)
    across, powers = lax.scan(lambda power, _: (law @ power, power), identity, length=_BLOCK)
    delays = np.arange(_BLOCK + 1) - np.arange(_BLOCK)[:, None] - 1  # from input i to state j
    responses = jnp.where((delays >= 0)[..., None, None], (powers @ impact)[delays], 0.0)
    responses = responses.transpose(0, 3, 1, 2).reshape(_BLOCK * k, _BLOCK + 1, n)

    blocks = periods // _BLOCK + 1
    grouped = jnp.pad(inputs, ((0, blocks * _BLOCK - periods), (0, 0))).reshape(blocks, -1)
    firsts = states(across, identity, start, grouped[:-1] @ responses[:, -1])
    weights = jnp.vstack([responses[:, :-1], powers.transpose(2, 0, 1)]).reshape(-1, _BLOCK * n)
    return (jnp.hstack([grouped, firsts]) @ weights).reshape(-1, n)[: periods + 1]
