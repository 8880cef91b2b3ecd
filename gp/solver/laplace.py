"""The Laplace approximation (Rasmussen and Williams, 2006), for any likelihood and an exact or sparse prior.

The latent values are ``f = K alpha``, and the mode maximises ``log p(y | f) - alpha' f / 2``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gp.model.kernels import Square
from gp.model.likelihood import Latent, Likelihood
from gp.solver.curvature import Blocks, Root, blocks_times, derivatives, through_floor
from gp.solver.exact import Exact
from gp.solver.sparse import Sparse
from riskrace.numerics import varying
from riskrace.runtime.devices import precise

Prior = Exact | Sparse

_MAX_FACTORISATIONS = 60
#: A step costs far less than a factorisation, so each factor serves up to this many.
_STEPS_PER_FACTOR = 3
_SHORTEST_STEP = 2.0**-24
_HERMITE_NODES = 9
_REFINEMENTS = 60


class Mode(NamedTuple):
    """The posterior mode. `root` and `factor` describe the curvature there."""

    alpha: Latent
    latent: Latent
    root: Root
    factor: Square
    log_joint: Array
    converged: Array
    factorisations: Array


class _Iterate(NamedTuple):
    alpha: Latent
    latent: Latent
    log_joint: Array
    slope: Latent
    steps: Array
    first_decrement: Array
    decrement: Array


def find_mode(likelihood: Likelihood, prior: Prior, guess: Latent) -> Mode:
    """Damped Newton steps from zero, the first of them on the likelihood's expansion about `guess`.

    A good guess, such as the mode for nearby hyperparameters, makes that first step land next to the mode. A
    bad one costs a factorisation and does no harm.
    """
    eps = jnp.finfo(guess.dtype).eps
    tolerance = eps**0.75 * guess.size
    zero, infinite = jnp.zeros_like(guess), jnp.array(jnp.inf, guess.dtype)

    def refactor(mode: Mode) -> Mode:
        first = mode.factorisations == 0
        anchor = jnp.where(first, guess, mode.latent)
        slope, curvature = derivatives(likelihood, anchor)
        root = Root.of(curvature)
        factor = prior.factor(root)
        slope += root.times(root.times(anchor - mode.latent))
        last = jax.lax.while_loop(
            lambda at: (at.steps < _STEPS_PER_FACTOR) & (at.decrement > tolerance),
            lambda at: _step(likelihood, prior, root, factor, at),
            varying(
                _Iterate(mode.alpha, mode.latent, mode.log_joint, slope, jnp.array(0), infinite, infinite)
            ),
        )
        converged = ~first & (jnp.abs(last.first_decrement) <= tolerance)
        return Mode(last.alpha, last.latent, root, factor, last.log_joint, converged, mode.factorisations + 1)

    def unfinished(mode: Mode) -> Array:
        broken = (mode.factorisations > 1) & ~jnp.isfinite(mode.factor[-1, -1])
        return ~mode.converged & ~broken & (mode.factorisations < _MAX_FACTORISATIONS)

    blocks = jnp.zeros((len(guess), *guess.shape) if likelihood.coupled else guess.shape, guess.dtype)
    size = guess.size if isinstance(prior, Exact) else prior.features.shape[-1]
    blank = jnp.zeros((size, size), guess.dtype)
    start = Mode(zero, zero, Root(blocks, blocks), blank, likelihood(zero), jnp.array(False), jnp.array(0))
    return jax.lax.while_loop(unfinished, refactor, varying(start))


def _step(likelihood: Likelihood, prior: Prior, root: Root, factor: Square, at: _Iterate) -> _Iterate:
    """One Newton step, halved until it does not lose."""
    residual = at.slope - at.alpha
    towards = prior.solve(root, factor, residual)
    change = prior.times(towards)
    rounding = 8 * jnp.finfo(change.dtype).eps * (jnp.abs(at.log_joint) + change.size)

    def halve(trial: tuple[Array, Array, Latent]) -> tuple[Array, Array, Latent]:
        length = trial[0] / 2
        latent = at.latent + length * change
        value, slope = jax.value_and_grad(likelihood)(latent)
        return length, value - 0.5 * jnp.vdot(at.alpha + length * towards, latent), slope

    def gains(trial: tuple[Array, Array, Latent]) -> Array:
        return trial[1] >= at.log_joint - rounding

    untried = (jnp.array(2, change.dtype), jnp.array(jnp.nan, change.dtype), at.slope)
    length, value, slope = trial = jax.lax.while_loop(
        lambda trial: ~gains(trial) & (trial[0] > _SHORTEST_STEP), halve, varying(untried)
    )
    moved, decrement = gains(trial), jnp.vdot(residual, change)
    return _Iterate(
        jnp.where(moved, at.alpha + length * towards, at.alpha),
        jnp.where(moved, at.latent + length * change, at.latent),
        jnp.where(moved, value, at.log_joint),
        slope,
        at.steps + 1,
        jnp.where(at.steps == 0, decrement, at.first_decrement),
        jnp.where(moved, decrement, 0),
    )


@jax.custom_vjp
def log_evidence(likelihood: Likelihood, prior: Prior, guess: Latent) -> tuple[Array, tuple[Mode, Blocks]]:
    """The approximate log marginal likelihood, NaN if no mode was found; the mode, and each row's covariance.

    Only the evidence can be differentiated. Its gradient follows the mode implicitly, not through the steps.
    """
    return _forward(likelihood, prior, guess)[0]


def _forward(
    likelihood: Likelihood, prior: Prior, guess: Latent
) -> tuple[tuple[Array, tuple[Mode, Blocks]], tuple]:
    mode = find_mode(likelihood, prior, guess)
    value = jnp.where(mode.converged, mode.log_joint - prior.penalty(mode.root, mode.factor), jnp.nan)
    covariance, penalty_gradient = prior.sensitivity(mode.root, mode.factor)
    return (value, (mode, covariance)), (likelihood, prior, mode, covariance, penalty_gradient)


@precise  # the caller's own `jax.grad` runs it outside any block of ours
def _backward(saved: tuple, cotangents: tuple) -> tuple[Likelihood, Prior, None]:
    likelihood, prior, mode, covariance, penalty_gradient = saved

    def local(likelihood: Likelihood, latent: Latent) -> tuple[Array, Latent, Array]:
        return likelihood(latent), *derivatives(likelihood, latent)

    (_, _, curvature), pull_back = jax.vjp(local, likelihood, mode.latent)
    covariance, floored = through_floor(curvature, covariance), mode.root.squared() - curvature
    one = jnp.ones_like(mode.log_joint)
    # The mode is stationary in all but the penalty, which it moves through W.
    _, through_mode = pull_back((0 * one, jnp.zeros_like(mode.latent), -0.5 * covariance))
    adjoint = _adjoint(prior, mode, floored, through_mode)
    of_likelihood, _ = pull_back((one, prior.times(adjoint), -0.5 * covariance))
    of_prior = jax.tree.map(
        lambda fit, penalty: fit - 0.5 * penalty,
        prior.bilinear_gradient(0.5 * mode.alpha + adjoint, mode.alpha),
        penalty_gradient,
    )
    of_likelihood, of_prior = jax.tree.map(lambda leaf: cotangents[0] * leaf, (of_likelihood, of_prior))
    return of_likelihood, of_prior, None


def _adjoint(prior: Prior, mode: Mode, floored: Blocks, values: Latent) -> Latent:
    """``(I + W K)^-1`` times a vector. Further steps add the negative curvature that the factor lacks."""
    tolerance = jnp.finfo(values.dtype).eps ** 0.5 * jnp.abs(values).max()

    def refine(at: tuple[Array, Latent, Latent, Array]) -> tuple[Array, Latent, Latent, Array]:
        solution = prior.solve(mode.root, mode.factor, values + at[2])
        lacking = blocks_times(floored, prior.times(solution))
        return at[0] + 1, solution, lacking, jnp.abs(lacking - at[2]).max() > tolerance

    start = varying((jnp.array(0), jnp.zeros_like(values), jnp.zeros_like(values), jnp.array(True)))
    return jax.lax.while_loop(lambda at: at[3] & (at[0] < _REFINEMENTS), refine, start)[1]


log_evidence.defvjp(_forward, _backward)


def excess(likelihood: Likelihood, mode: Mode, covariance: Blocks) -> Array:
    """An estimate of how far `log_evidence` lies above the truth. It is 0 without censoring or truncation.

    Each term of the likelihood is compared with its parabola across the posterior of its own latent value.
    When that posterior is much wider than the noise, a censored row looks flat at the mode and seems to cost
    nothing, so the approximate evidence grows without reason as the noise shrinks.
    """
    curvature, counted = mode.root.squared(), jnp.ones_like(mode.latent)
    if likelihood.coupled:
        covariance, curvature = (jnp.diagonal(blocks).T for blocks in (covariance, curvature))
        likelihood, counted = likelihood.apart()
    nodes, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
    steps = jnp.asarray(nodes)[:, None, None] * jnp.sqrt(jnp.maximum(covariance, 0))[None]
    gaps = jax.vmap(
        lambda step: likelihood.terms(mode.latent + step) - (mode.alpha - curvature * step / 2) * step
    )(steps)
    gaps -= gaps[_HERMITE_NODES // 2][None]
    return -jnp.sum(counted * jax.nn.logsumexp(gaps + np.log(weights / weights.sum())[:, None, None], axis=0))
