"""Several arrays of uniforms from one pass of the Philox-4x32-10 generator (Salmon et al., 2011).

`jax.random` reduces the four words of a pass to one value, and needs another pass to derive each further
key. Keeping all four, and numbering streams in the counter, lets a whole sampler fuse into one kernel.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, PRNGKeyArray

_ROUNDS = 10
_MULTIPLIERS = (np.uint32(0xD2511F53), np.uint32(0xCD9E8D57))
_KEY_STEPS = (np.uint32(0x9E3779B9), np.uint32(0xBB67AE85))


def uniforms(
    key: PRNGKeyArray, size: tuple[int, ...], count: int, dtype: DTypeLike, stream: ArrayLike = 0
) -> list[Array]:
    """`count` independent arrays of uniforms that are never 0 or 1. Any kind of JAX key will do.

    Each value of `stream` gives other uniforms. An array of streams broadcasts against `size`.
    """
    if math.prod(size) >= 2**32:
        raise ValueError(f"Cannot draw an array of size {size} from one key: split it below 2**32 values.")
    data = jax.random.key_data(key)
    position = jax.lax.iota(jnp.uint32, math.prod(size)).reshape(size)
    position, stream = jnp.broadcast_arrays(position, jnp.asarray(stream, jnp.uint32))
    words_each = np.dtype(dtype).itemsize // 8 + 1
    words: list[Array] = []
    while len(words) < count * words_each:
        # The last two words are never 0, which keeps these counters apart from those of `jax.random`.
        block = jnp.full_like(position, len(words) + 1)
        words += philox((data[0], data[-1]), (position, stream, block, block))
    return [_unit_interval(words[i * words_each : (i + 1) * words_each], dtype) for i in range(count)]


def philox(key: tuple[Array, Array], counter: tuple[Array, Array, Array, Array]) -> list[Array]:
    """Four random 32-bit words for each counter."""
    (left, right), (a, b, c, d) = key, counter
    for _ in range(_ROUNDS):
        a, b, c, d = (
            jax.lax.mulhi(_MULTIPLIERS[1], c) ^ b ^ left,
            _MULTIPLIERS[1] * c,
            jax.lax.mulhi(_MULTIPLIERS[0], a) ^ d ^ right,
            _MULTIPLIERS[0] * a,
        )
        left, right = left + _KEY_STEPS[0], right + _KEY_STEPS[1]
    return [a, b, c, d]


def _unit_interval(words: list[Array], dtype: DTypeLike) -> Array:
    """Read 31 bits of each word as a fraction, so that rare events near 0 keep their probability."""
    value = jnp.asarray(0.5, dtype)
    for word in words:
        value = ((word >> 1).astype(jnp.int32).astype(dtype) + value) * 2.0**-31
    return jnp.minimum(value, 1 - jnp.finfo(dtype).epsneg)
