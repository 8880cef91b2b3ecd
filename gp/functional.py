"""Gaussian-process survival as pure functions of arrays, for your own ``jit``, ``vmap`` and ``grad``.

The priors adapt to the units of time and of the covariates. Large exact fits need float64.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from gp.model.curves import drawn_curves, expected_curves
from gp.model.kernels import KERNELS
from gp.model.laws import Extreme, Law, Normal
from gp.model.posterior import Posterior
from gp.solver.fitting import Evidence, Plan, fit
from riskrace.arrays import checked, cohort_of, two_word_key
from riskrace.errors import InputError, check_choice
from riskrace.runtime.devices import precise

__all__ = ["cumulative_incidence", "laplace", "log_evidence"]

_LAWS: dict[str, Law] = {"normal": Normal, "extreme_value": Extreme}


class Position(eqx.Module):
    """The posterior of the latent functions, and the law of the noise about them."""

    posterior: Posterior
    law: Law = eqx.field(static=True)


class Laplace(NamedTuple):
    """The result of `laplace`."""

    position: Position
    hyperparameters: dict[str, Array]
    log_evidence: Array
    converged: Array


@precise
def laplace(
    x: ArrayLike,
    time: ArrayLike,
    cause: ArrayLike,
    causes: int,
    *,
    entry: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    noise: str = "normal",
    **settings: Any,
) -> Laplace:
    """Find the hyperparameters, and the Laplace approximation of the posterior there.

    The result has a ``position`` to predict with, the ``hyperparameters`` as a dict of unconstrained arrays,
    the ``log_evidence``, and whether the search ``converged``.

    Parameters
    ----------
    x, time, cause, causes, entry, upper, weight
        As for `racing.functional.gibbs`, but `upper` must be finite for an event.
    key : key, optional
        For the restarts, the inducing points and the draws.
    noise : {"normal", "extreme_value"}
        The model of `gp.GPSurvival`, or that of `gp.GPHazard`.
    **settings
        `kernel`, `warp`, `dependent`, `per_cause`, `restarts`, `max_steps` and `draws`, as for
        `gp.GPSurvival`. `inducing` is a number of points, or by default None for the exact solver. All are
        static.
    """
    plan = _plan(noise, settings)
    posterior, found = fit(_key(key), cohort_of(x, time, cause, causes, entry, upper, weight), plan)
    hyperparameters = plan.layout(causes, len(posterior.frame.order)).split(found.point)
    return Laplace(Position(posterior, plan.law), hyperparameters, found.log_likelihood, found.converged)


@precise
def log_evidence(
    hyperparameters: Mapping[str, ArrayLike],
    x: ArrayLike,
    time: ArrayLike,
    cause: ArrayLike,
    causes: int,
    *,
    entry: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    noise: str = "normal",
    **settings: Any,
) -> Float[Array, ""]:
    """The approximate log marginal likelihood, without the hyperparameters' prior. NaN if no mode is found.

    It can be differentiated in the `hyperparameters`. One that is left out has the value from which `laplace`
    starts its search, so ``{}`` will do. The other arguments are those of `laplace`.
    """
    cohort = cohort_of(x, time, cause, causes, entry, upper, weight)
    evidence = Evidence.of(jax.random.split(_key(key), 3)[0], cohort, _plan(noise, settings))
    parts = evidence.layout.split(jnp.asarray(evidence.layout.column("start")))
    for name, value in hyperparameters.items():
        check_choice("Each key of hyperparameters", name, parts)
        parts[name] = checked(f"hyperparameters[{name!r}]", value, parts[name].shape)
    return evidence.at(jnp.concatenate(list(parts.values())), evidence.cold())[0]


@precise
def cumulative_incidence(
    position: Position, x: ArrayLike, times: ArrayLike, *, draws: bool = False
) -> Float[Array, "*draws rows causes times"]:
    """The predictive probability of each cause by each time; with `draws`, under each posterior draw."""
    if not isinstance(position, Position) or position.posterior.mean.ndim != 1:
        raise InputError("position must be that of one result of laplace. For a batch, use jax.vmap.")
    posterior, times = position.posterior, checked("times", times, ("times",))
    design = checked("x", x, ("rows", len(posterior.frame.order)))
    latent = posterior.predict(design, jnp.arange(len(posterior.mean_draws)))
    if draws:
        return drawn_curves(position.law, latent, times).cif
    return expected_curves(position.law, latent, times, False).cif[0]


def _key(key: PRNGKeyArray | None) -> PRNGKeyArray:
    return jax.random.key(0) if key is None else two_word_key(key)


def _plan(noise: str, settings: dict[str, Any]) -> Plan:
    check_choice("noise", noise, _LAWS)
    for name in settings:
        check_choice("Each setting", name, [one.name for one in fields(Plan) if one.name != "law"])
    own = {} if noise == "normal" else {"warp": "log", "dependent": False}
    plan = Plan(_LAWS[noise], **{"rescale": True, **own, **settings})  # type: ignore[arg-type]
    check_choice("kernel", plan.kernel, KERNELS)
    if isinstance(plan.warp, str):
        check_choice("warp, unless it is a number,", plan.warp, ("learnt", "fixed", "log"))
    return plan
