"""A whole fit as a pure function: what the families' ``fit`` and ``predict`` share with a study."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from riskrace.arrays import checked, two_word_key
from riskrace.cohort import Cohort
from riskrace.curves import Curves
from riskrace.errors import InputError, check_flag, check_number
from riskrace.posterior import Replicate
from riskrace.runtime.devices import precise
from riskrace.sampling.convergence import LEAST_ESS, MOST_RHAT, poorest

_PROBE_ROWS = 4


class Scaling(NamedTuple):
    """What brings covariates and times to the scale that the default priors suit."""

    centre: Float[Array, "1 features"]
    scale: Float[Array, "1 features"]
    unit: Float[Array, ""]

    @classmethod
    def of(cls, cohort: Cohort, standardise: bool = True) -> "Scaling":
        """Centre and scale the covariates, and divide by the median event time, as an estimator does."""
        values, rows = cohort.design, (cohort.weight > 0)[:, None]
        if not standardise:
            return cls(jnp.zeros_like(values[:1]), jnp.ones_like(values[:1]), jnp.ones(()))
        low = values.min(axis=0, keepdims=True, where=rows, initial=jnp.inf)
        high = values.max(axis=0, keepdims=True, where=rows, initial=-jnp.inf)
        centre = values.mean(axis=0, keepdims=True, where=rows)
        farthest = jnp.maximum(high - centre, centre - low)
        scale = jnp.maximum(values.std(axis=0, keepdims=True, where=rows), farthest / 10)
        two_valued = jnp.all((values == low) | (values == high), axis=0, keepdims=True, where=rows)
        scale = jnp.where(high > low, jnp.where(two_valued, (high - low) / 2, scale), jnp.inf)
        return cls(centre, scale, _event_times(cohort, 0.5))

    def design(self, x: Array) -> Array:
        return (x - self.centre) / self.scale

    def cohort(self, cohort: Cohort) -> Cohort:
        times: Any = {name: getattr(cohort, name) / self.unit for name in ("entry", "time", "upper")}
        return replace(
            cohort, design=jnp.where(cohort.weight[:, None] > 0, self.design(cohort.design), 0), **times
        )


class Inferred(NamedTuple):
    """A family's parameters, whether nothing went wrong, and the poorest diagnostics of any chains."""

    position: PyTree
    ok: Any = True
    mixing: tuple[Array, Array] | None = None


class Method(eqx.Module):
    """A model's way from a scaled cohort to curves. Its numbers are traced, and all else is static.

    It is what an estimator's ``pure_fit`` returns, so a study runs the same code as ``fit`` and ``predict``.
    """

    @abstractmethod
    def infer(self, key: PRNGKeyArray, cohort: Cohort) -> Inferred: ...

    @abstractmethod
    def curves(self, position: PyTree, design: Array, times: Array) -> tuple[Curves, Curves | None]:
        """The draws, and an estimate to take in place of their mean. It may also take ``entry``."""

    def __call__(
        self, cohort: Cohort, key: PRNGKeyArray, design: Array, times: Array, **late: Array
    ) -> Replicate:
        found = self.infer(key, cohort)
        return Replicate(*self.curves(found.position, design, times, **late), found.ok, found.mixing)

    def judged(
        self, position: PyTree, cohort: Cohort, named: Array, chains: int, starts: int | None = None
    ) -> tuple[Array, Array]:
        """The diagnostics of some `named` quantities, and of the risks of typical and unusual rows."""
        used, design = cohort.weight > 0, cohort.design
        distance = jnp.square(design - design.mean(axis=0, keepdims=True, where=used[:, None])).sum(axis=1)
        places = jnp.linspace(0, 0.9, _PROBE_ROWS if design.shape[1] else 1) * (used.sum() - 1)
        rows = jnp.argsort(jnp.where(used, distance, jnp.inf))[places.astype(int)]
        risks = self.curves(position, design[rows], _event_times(cohort, jnp.array([0.25, 0.5, 0.75])))[0].cif
        both = jnp.concatenate([one.reshape(len(risks), -1) for one in (named, risks)], axis=1)
        return mixing(both, chains, starts)


class Posterior(eqx.Module):
    """The result of a family's ``fit``.

    Attributes
    ----------
    position
        The draws of the parameters, one chain after another, for scaled covariates and times.
    scaling
        The ``centre`` and ``scale`` of the covariates, and the ``unit`` of time.
    converged
        Whether the fit meets its estimator's verdict.
    max_rhat, min_ess
        Of the quantities that the estimator judges. NaN without Markov chains.
    """

    position: PyTree
    scaling: Scaling
    converged: Array
    max_rhat: Array
    min_ess: Array
    method: Method


class Bands(NamedTuple):
    """The result of `predict`: the posterior mean of a cumulative incidence, and its credible band."""

    mean: Float[Array, "rows causes times"]
    lower: Float[Array, "rows causes times"]
    upper: Float[Array, "rows causes times"]


def fitted(method: Method, key: PRNGKeyArray, cohort: Cohort, standardise: bool) -> Posterior:
    """Scale a cohort, and infer from it."""
    check_flag("standardise", standardise)
    scaling = Scaling.of(cohort, standardise)
    found = method.infer(two_word_key(key), scaling.cohort(cohort))
    return Posterior(found.position, scaling, *verdict(found.ok, found.mixing), method)


@precise
def predict(posterior: Posterior, x: ArrayLike, times: ArrayLike, level: float = 0.95) -> Bands:
    """The probability of each cause by each time, with bands.

    `x` and `times` are on the scale given to ``fit``. The leading axes of a batch of posteriors come first.
    `level` is static.
    """
    if not isinstance(posterior, Posterior):
        raise InputError(f"posterior must be the result of fit, not {type(posterior).__name__}.")
    if (scaling := posterior.scaling).unit.ndim:
        return jax.vmap(lambda one: predict(one, x, times, level))(posterior)
    check_number("level", level, below=1)
    design = scaling.design(checked("x", x, ("rows", scaling.centre.shape[1])))
    draws, point = posterior.method.curves(
        posterior.position, design, checked("times", times, ("times",)) / scaling.unit
    )
    return banded((point or draws).cif.mean(axis=0), draws.cif, level)


def banded(estimate: Array, draws: Array, level: float) -> Bands:
    """An estimate, and the band of its draws."""
    lower, upper = _equal_tails(draws, level)
    return Bands(estimate, jnp.minimum(lower, estimate), jnp.maximum(upper, estimate))


def mixing(draws: Array, chains: int, starts: int | None = None) -> tuple[Array, Array]:
    """The largest R-hat and the least effective size of the draws of one chain after another."""
    return jax.jit(poorest, static_argnums=1)(draws.reshape(chains, len(draws) // chains, -1), starts)


def verdict(ok: Any, mixed: tuple[Array, Array] | None) -> tuple[Array, Array, Array]:
    """Whether a fit converged, and the two figures that say so of chains."""
    if mixed is None:
        return jnp.asarray(ok, bool), jnp.full((), np.nan), jnp.full((), np.nan)
    return (mixed[0] <= MOST_RHAT) & (mixed[1] >= LEAST_ESS) & ok, *mixed


def _event_times(cohort: Cohort, share: Any) -> Array:
    timed = (cohort.weight > 0) & jnp.isfinite(cohort.upper)
    middles = jnp.where(timed, (cohort.time + cohort.upper) / 2, jnp.nan)
    return jnp.nan_to_num(jnp.nanquantile(middles, share), nan=1)


def _equal_tails(draws: Array, level: float) -> tuple[Array, Array]:
    """`riskrace.curves.equal_tails` from the extremes alone, which in float32 is much faster than a sort."""
    below, fraction = divmod((1 - level) / 2 * (len(draws) - 1), 1)
    count = min(int(below) + 2, len(draws))
    values = jnp.moveaxis(draws, 0, -1).reshape(-1, len(draws)).astype(jnp.float32)
    extremes = jax.lax.optimization_barrier(jax.lax.top_k(jnp.concatenate([-values, values]), count)[0])
    bounds = extremes[:, int(below)] * (1 - fraction) + extremes[:, -1] * fraction
    lower, upper = bounds.reshape(2, *draws.shape[1:]).astype(draws.dtype)
    return -lower, upper
