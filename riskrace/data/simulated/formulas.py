"""What a scenario may hold: arithmetic such as ``exp(x @ b)``, which is parsed, and the user's functions."""

import ast
import operator
import pkgutil
import runpy
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from riskrace.errors import InputError, suggest

_WAVES = 256
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
}


def uniforms(key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
    """Variates strictly inside (0, 1), which are the same in float32 and float64 but for rounding."""
    high, low = jax.random.bits(key, (2, count), jnp.uint32).astype(float)
    values = (high + (low + 0.5) * 2.0**-32) * 2.0**-32
    values = jnp.minimum(values, 1 - jnp.finfo(values.dtype).epsneg)
    return values / jnp.maximum(values, 1)  # a division keeps XLA from copying the generator into each reader


def gaussian_process(x: Any, number: int) -> Float[Array, ""]:
    """Path `number` of a Gaussian process with kernel exp(-|d|²/2), as a sum of random waves."""
    x = jnp.atleast_1d(x)
    generator = np.random.RandomState(number)  # unlike a Generator's, its stream is fixed for ever
    frequencies = generator.standard_normal((_WAVES, len(x)))
    amplitudes = generator.rayleigh(size=_WAVES) / np.sqrt(_WAVES)
    phases = generator.uniform(0, 2 * np.pi, _WAVES)
    return jnp.sum(amplitudes * jnp.cos(jnp.sum(frequencies * x[None], axis=1) + phases))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(jnp, name) for name in ("abs", "cos", "cosh", "exp", "log", "sign", "sin", "sinh")},
    **{name: getattr(jnp, name) for name in ("sqrt", "sum", "tanh", "where")},
    "min": jnp.minimum,
    "max": jnp.maximum,
    "sigmoid": jax.nn.sigmoid,
    "gp": gaussian_process,
}


def random_functions(take: Callable[[int], Array]) -> dict[str, Callable[..., Any]]:
    """The functions that draw covariates. `take` gives a number of new uniform variates."""

    def draw(count: int | None, *parameters: Any) -> Array:
        shape = jnp.broadcast_shapes(*map(jnp.shape, parameters)) if count is None else (count,)
        return take(int(np.prod(shape))).reshape(shape)

    return {
        "normal": lambda mean, sd, count=None: mean + sd * ndtri(draw(count, mean, sd)),
        "uniform": lambda low, high, count=None: low + (high - low) * draw(count, low, high),
        "bernoulli": lambda chance, count=None: 1.0 * (draw(count, chance) < chance),
    }


def key_from(variates: Float[Array, "2"]) -> PRNGKeyArray:
    """A key for the user's own function, from the leading bits of two uniform variates."""
    high, low = (variates * 2.0**16).astype(jnp.uint32)
    return jax.random.key(high << 16 | low)


def function_at(key: str, place: Any) -> Callable[..., Any]:
    """The function that a config names as ``file.py:name`` or ``package.module:name``."""
    file, _, name = str(place).rpartition(":")
    try:
        found = runpy.run_path(file)[name] if file.endswith(".py") else pkgutil.resolve_name(str(place))
    except (OSError, ImportError, KeyError, AttributeError, ValueError, SyntaxError) as error:
        raise InputError(f"{key}: {place} cannot be imported ({error!r}). Write file.py:name.") from error
    if not callable(found):
        raise InputError(f"{key}: {place} is not a function.")
    return found


def called(key: str, function: Callable[..., Any], *arguments: Any) -> Array:
    """The result of the user's own function."""
    try:
        return jnp.asarray(function(*arguments), float)
    except (TypeError, KeyError, ValueError, IndexError) as error:
        raise InputError(f"{key}: the function failed under JAX's tracing: {error!r}") from error


def evaluate(key: str, formula: Any, names: Mapping[str, Any]) -> Array:
    """The value of a number, a list or a formula. `key` is its place in the config, for messages."""
    try:
        tree = ast.parse(str(formula).strip(), mode="eval")
        return jnp.asarray(_value(tree.body, {**FUNCTIONS, **names}), float)
    except (SyntaxError, TypeError, ValueError, ArithmeticError, RecursionError) as error:
        raise InputError(f"{key}: '{formula}' cannot be worked out: {error}") from None


def _value(node: ast.AST, names: Mapping[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return number
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.Name(id=name):
            raise ValueError(f"'{name}' is not defined.{suggest(name, names)}")
        case ast.List(elts=items):
            return jnp.asarray([_value(item, names) for item in items], float)
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(operand, names))
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
            first = jnp.asarray(_value(left, names), float)
            return _OPERATORS[type(op)](first, _value(right, names))
        case ast.Call(ast.Name() as function, arguments, []):
            return _value(function, names)(*(_value(argument, names) for argument in arguments))
    hint = " Write a power as a ** b." if "^" in ast.unparse(node) else ""
    raise ValueError(f"'{ast.unparse(node)}' is not arithmetic.{hint}")
