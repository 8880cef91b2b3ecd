"""Gaussian-process survival as pure functions of arrays, for your own ``jit``, ``vmap`` and ``grad``.

The priors adapt to the units of time and of the covariates. Large exact fits need float64.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from gp import method
from gp.model.curves import drawn_curves, expected_curves
from gp.model.kernels import KERNELS
from gp.model.laws import Extreme, Law, Normal
from gp.model.posterior import Posterior
from gp.solver import fitting
from gp.solver.fitting import Evidence, Plan
from riskrace import pure
from riskrace.arrays import checked, cohort_of, two_word_key
from riskrace.cohort import Cohort
from riskrace.errors import InputError, check_choice
from riskrace.pure import predict
from riskrace.runtime.devices import precise

__all__ = ["cumulative_incidence", "fit", "laplace", "log_evidence", "predict"]

_LAWS: dict[str, Law] = {"learnt": Normal, "normal": Normal, "extreme_value": Extreme}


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
def fit(
    key: PRNGKeyArray,
    x: ArrayLike,
    time: ArrayLike,
    cause: ArrayLike,
    causes: int,
    *,
    entry: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    unknown_causes: bool = False,
    standardise: bool = True,
    noise: str = "learnt",
    inducing: str | int = "auto",
    **settings: Any,
) -> pure.Posterior:
    """A whole fit: scale, search and approximate. Pass the result to `predict`.

    The arguments are those of `laplace`, with `standardise` and `inducing` as for `gp.GPSurvival`.
    """
    check_choice(
        "inducing, unless it is a number,",
        inducing if isinstance(inducing, str) else "auto",
        ("auto", "exact"),
    )
    if standardise and not isinstance(settings.get("warp", ""), str):
        raise InputError("A number for warp needs standardise=False.")
    cohort = _cohort(x, time, cause, causes, entry, upper, weight, unknown_causes)
    return pure.fitted(
        method.Laplace(_plan(noise, {"rescale": not standardise} | settings), inducing),
        key,
        cohort,
        standardise,
    )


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
    unknown_causes: bool = False,
    key: PRNGKeyArray | None = None,
    noise: str = "learnt",
    **settings: Any,
) -> Laplace:
    """Find the hyperparameters, and the Laplace approximation of the posterior there.

    The result has a ``position`` to predict with, the ``hyperparameters`` as a dict of unconstrained arrays,
    the ``log_evidence``, and whether the search ``converged``.

    Parameters
    ----------
    x, time, cause, causes, entry, upper, weight, unknown_causes
        As for `racing.functional.gibbs`, but a `weight` may be any count of identical subjects.
    key : key, optional
        For the restarts, the inducing points and the draws.
    noise : {"learnt", "normal", "extreme_value"}
        The two models of `gp.GPSurvival`, or that of `gp.GPHazard`.
    **settings
        `kernel`, `warp`, `dependent`, `per_cause`, `restarts`, `max_steps` and `draws`, as for
        `gp.GPSurvival`. `inducing` is a number of points, or by default None for the exact solver. All are
        static.
    """
    plan = _plan(noise, settings)
    posterior, found = fitting.fit(
        _key(key), _cohort(x, time, cause, causes, entry, upper, weight, unknown_causes), plan
    )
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
    unknown_causes: bool = False,
    key: PRNGKeyArray | None = None,
    noise: str = "learnt",
    **settings: Any,
) -> Float[Array, ""]:
    """The approximate log marginal likelihood, without the hyperparameters' prior. NaN if no mode is found.

    It can be differentiated in the `hyperparameters`. One that is left out has the value from which `laplace`
    starts its search, so ``{}`` will do. The other arguments are those of `laplace`.
    """
    cohort = _cohort(x, time, cause, causes, entry, upper, weight, unknown_causes)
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


def _cohort(*arguments: Any) -> Cohort:
    """A trace cannot see whether an upper bound is finite, so any may be infinite."""
    cohort = cohort_of(*arguments, any_weight=True)
    return replace(cohort, kinds=cohort.kinds | {"unknown_time"}) if cohort.hides_times else cohort


def _key(key: PRNGKeyArray | None) -> PRNGKeyArray:
    return jax.random.key(0) if key is None else two_word_key(key)


def _plan(noise: str, settings: dict[str, Any]) -> Plan:
    check_choice("noise", noise, _LAWS)
    for name in settings:
        check_choice("Each setting", name, [one.name for one in fields(Plan)[2:]])
    own = {"warp": "log", "dependent": False} if noise == "extreme_value" else {}
    plan = Plan(_LAWS[noise], noise == "learnt", **{"rescale": True, **own, **settings})  # type: ignore[arg-type]
    check_choice("kernel", plan.kernel, KERNELS)
    if isinstance(plan.warp, str):
        check_choice("warp, unless it is a number,", plan.warp, ("learnt", "fixed", "log"))
    return plan
