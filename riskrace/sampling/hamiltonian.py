"""The leapfrog integrator of every Hamiltonian move inside a Gibbs sweep.

blackjax's integrators differentiate one scalar density and take one step size. These moves supply gradients
that cost less than that, and run a trajectory for each sub-risk at once.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from riskrace.numerics import matvec, varying


def leapfrog(
    evaluate: Callable[[Array], tuple[Array, PyTree]],
    position: Float[Array, "... terms"],
    momentum: Float[Array, "... terms"],
    whiten: Float[Array, "... terms terms"],
    step: ArrayLike,
    n_steps: int,
) -> tuple[Array, PyTree, Array]:
    """The last position, the records from the first position to the last, and the kinetic energy lost.

    ``evaluate(position)`` gives the gradient of the log density and a record. ``whiten' whiten`` is the
    inverse of the mass matrix, so `momentum` is standard normal. The energy is that of each coordinate.
    """

    def leap(carry: tuple[Array, Array], kick: Array) -> tuple[tuple[Array, Array], tuple]:
        position, momentum = carry
        gradient, record = evaluate(position)
        momentum += kick * step * matvec(whiten, gradient)
        return (position + step * matvec(whiten.mT, momentum), momentum), (position, record)

    kicks = jnp.array([0.5] + [1.0] * (n_steps - 1) + [0.5], position.dtype)
    (_, last), (positions, records) = jax.lax.scan(leap, varying((position, momentum)), kicks)
    return positions[-1], records, (momentum**2 - last**2) / 2
