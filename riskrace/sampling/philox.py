"""Several arrays of uniforms from one pass of the Philox-4x32-10 generator (Salmon et al., 2011).

`jax.random` reduces the four words of a pass to one value, and needs another pass to derive each further
key. Keeping all four, and numbering streams in the counter, lets a whole sampler fuse into one kernel.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, PRNGKeyArray

_ROUNDS = 10
_MULTIPLIERS = (np.uint32(0xD2511F53), np.uint32(0xCD9E8D57))
_KEY_STEPS = (np.uint32(0x9E3779B9), np.uint32(0xBB67AE85))


def uniforms(
    key: PRNGKeyArray,
    size: tuple[int, ...],
    count: int,
    dtype: DTypeLike,
    stream: ArrayLike = 0,
    *,
    fused: bool = False,
) -> list[Array]:
    """`count` independent arrays of uniforms that are never 0 or 1. Any kind of JAX key will do.

    Each value of `stream` gives other uniforms. An array of streams broadcasts against `size`. With `fused`
    they are computed inside the kernel that reads them, which is faster if there is only one.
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
    values = [_unit_interval(words[i * words_each : (i + 1) * words_each], dtype) for i in range(count)]
    if fused:
        return values
    # XLA copies cheap operations, the whole generator included, into every kernel that reads their result,
    # and compiles each copy. It does not copy a division, and cannot see that this one is by 1.
    stacked = jnp.stack(values)
    return list(stacked / jnp.maximum(stacked, 1))


def shifted(key: PRNGKeyArray, offset: ArrayLike, word: int) -> PRNGKeyArray:
    """The key with `offset` added to one of its two words: far cheaper to compile than `jax.random.fold_in`.

    A counter-based generator gives independent streams for any two different keys. But shifts add up, so
    callers must share them out: the chain driver leaves a kernel the offsets 0 to 255 of word 1.
    """
    data = jax.random.key_data(key)
    place = (np.arange(data.shape[-1]) == word).astype(np.uint32)
    step = place * (np.uint32(offset) if isinstance(offset, int) else jnp.asarray(offset, jnp.uint32))
    return jax.random.wrap_key_data(data + step, impl=jax.random.key_impl(key))


def philox(key: tuple[Array, Array], counter: tuple[Array, Array, Array, Array]) -> list[Array]:
    """Four random 32-bit words for each counter."""
    (left, right), (a, b, c, d) = key, counter
    for _ in range(_ROUNDS):
        a, b, c, d = (
            _high_word(_MULTIPLIERS[1], c) ^ b ^ left,
            _MULTIPLIERS[1] * c,
            _high_word(_MULTIPLIERS[0], a) ^ d ^ right,
            _MULTIPLIERS[0] * a,
        )
        left, right = left + _KEY_STEPS[0], right + _KEY_STEPS[1]
    return [a, b, c, d]


def _high_word(multiplier: np.uint32, word: Array) -> Array:
    """The upper half of a product."""
    return _HIGH_WORD.bind(word, by=multiplier)


def _by_halves(word: Array, by: np.uint32) -> Array:
    (a, b), (c, d) = (by >> 16, by & 0xFFFF), (word >> 16, word & 0xFFFF)
    middle = a * d + (b * d >> 16)
    return a * c + (middle >> 16) + (b * c + (middle & 0xFFFF) >> 16)


def _lowered(context: Any, word: Any, by: np.uint32) -> Any:
    """jaxlib 0.10 cannot compile `mulhi` in a program for several devices, and only lowering knows them."""
    alone = getattr(context.module_context.axis_context, "num_devices", None) == 1
    rule = (lambda word, by: jax.lax.mulhi(by, word)) if alone else _by_halves
    return mlir.lower_fun(rule, multiple_results=False)(context, word, by=by)


_HIGH_WORD = Primitive("high_word")
_HIGH_WORD.def_impl(_by_halves)
_HIGH_WORD.def_abstract_eval(lambda word, by: word)
batching.primitive_batchers[_HIGH_WORD] = lambda words, axes, by: (_high_word(by, *words), *axes)
mlir.register_lowering(_HIGH_WORD, _lowered)


def _unit_interval(words: list[Array], dtype: DTypeLike) -> Array:
    """Read 31 bits of each word as a fraction, so that rare events near 0 keep their probability."""
    value = jnp.asarray(0.5, dtype)
    for word in words:
        value = ((word >> 1).astype(jnp.int32).astype(dtype) + value) * 2.0**-31
    return jnp.minimum(value, 1 - jnp.finfo(dtype).epsneg)
