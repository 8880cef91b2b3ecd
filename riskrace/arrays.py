"""The checks at the door of the functional layer. Shapes and types are refused at trace time."""

import math
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray, PyTree

from riskrace.cohort import CENSORED, UNKNOWN_CAUSE, Cohort
from riskrace.errors import InputError, check_integer


def checked(name: str, value: ArrayLike, shape: tuple[int | str, ...], *, whole: bool = False) -> Array:
    """An argument as an array of floats, or of `whole` numbers. A name in `shape` stands for any length."""
    dtype = getattr(value, "dtype", None) or np.asarray(value).dtype
    if not any(jnp.issubdtype(dtype, kind) for kind in (bool, jnp.integer, *[jnp.floating] * (not whole))):
        raise InputError(
            f"{name} must hold {'integers' if whole else 'real numbers'}, but has dtype {dtype}."
        )
    found = np.shape(value)
    if len(found) != len(shape) or any(
        isinstance(a, int) and a != b for a, b in zip(shape, found, strict=True)
    ):
        wanted = ", ".join(map(str, shape)) + "," * (len(shape) == 1)
        hint = " For a batch, use jax.vmap." * (len(found) > len(shape))
        raise InputError(f"{name} must have shape ({wanted}), but has shape {found}.{hint}")
    return jnp.asarray(value, jnp.int32 if whole else float)


def two_word_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """Any one JAX key as a key of the two words that `riskrace.sampling.philox` reads."""
    if (
        not hasattr(key, "dtype")
        or jnp.issubdtype(key.dtype, jnp.floating)
        or jnp.ndim(key) > (key.dtype == jnp.uint32)
    ):
        raise InputError("key must be one key from jax.random.key. For several chains, use jax.vmap.")
    return (
        key
        if jax.eval_shape(jax.random.key_data, key).size == 2
        else jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")
    )


def cohort_of(
    x: ArrayLike,
    time: ArrayLike,
    cause: ArrayLike,
    causes: int,
    entry: ArrayLike | None,
    upper: ArrayLike | None,
    weight: ArrayLike | None,
    unknown_causes: bool = False,
    *,
    any_weight: bool = False,
) -> Cohort:
    """The cohort that plain arrays describe. Rows of weight 0 may hold anything.

    A row that makes no sense is refused. A trace cannot see values, so there it turns every result into NaN.
    """
    check_integer("causes, which must be static,", causes, 1)
    design = checked("x", x, ("rows", "features"))
    rows = (len(design),)
    time, cause = checked("time", time, rows), checked("cause", cause, rows, whole=True)
    start = jnp.zeros_like(time) if entry is None else checked("entry", entry, rows)
    end = jnp.where(cause == CENSORED, jnp.inf, time if upper is None else checked("upper", upper, rows))
    weight = jnp.ones_like(time) if weight is None else checked("weight", weight, rows)
    used = weight != 0
    rules = {
        "x must be finite": jnp.isfinite(design).all(axis=1),
        f"cause must be from 0 (censored) to {causes}, or -1 with unknown_causes=True": (
            cause >= UNKNOWN_CAUSE * unknown_causes
        )
        & (cause <= causes),
        "entry must not be negative": start >= 0,
        "upper must not be below time": ~(end < time) & (jnp.isnan(end) == jnp.isnan(time)),
        "time must be finite and after entry": jnp.isfinite(time)
        & ((time > start) | ((time == start) & (end > time) & (cause != CENSORED))),
        f"weight must be {'finite and not negative' if any_weight else '0 or 1'}": (weight > 0)
        & (weight < jnp.inf)
        if any_weight
        else weight == 1,
    }
    for rule, holds in rules.items():
        if not isinstance(broken := used & ~holds, jax.core.Tracer) and broken.any():
            raise InputError(f"{rule}. Row {int(broken.argmax())} is the first where it is not.")
    poison = jnp.where((jnp.stack(list(rules.values())).all(axis=0) | ~used).all(), 0, jnp.nan)
    kinds = {
        "delayed_entry": entry is not None,
        "interval": upper is not None,
        "unknown_cause": unknown_causes,
    }
    cohort = Cohort.of(
        jnp.where(used[:, None], design, 0) + poison,
        jnp.where(used, time, 1) + poison,
        jnp.where(used, cause, CENSORED),
        causes,
        entry=jnp.where(used, start, 0),
        upper=jnp.where(used, end, jnp.inf),
        kinds=frozenset(kind for kind in kinds if kinds[kind]),
    )
    return replace(cohort, weight=weight)


def over_draws(function: Callable[[PyTree], Array], position: PyTree, leading: tuple[int, ...]) -> Array:
    """Apply a function of draws along one axis to a position with any `leading` axes, or none."""
    flat = jax.tree.map(
        lambda leaf: jnp.reshape(leaf, (math.prod(leading), *leaf.shape[len(leading) :])), position
    )
    values = function(flat)
    return values.reshape(*leading, *values.shape[1:])
