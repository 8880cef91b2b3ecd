"""Delegate racing for NumPyro: its likelihood as a distribution, and its prior as a part of a model."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from numpyro import distributions
from numpyro.distributions import constraints

from racing.model.bends import SIZE
from racing.model.exposure import SHARPNESS
from racing.model.intervals import Race
from racing.model.likelihood import ABSENT, SHAPES, Racing, log_scales, log_weights_of, race_log_likelihood
from racing.priors import LARGEST_SHAPE, Priors
from riskrace.arrays import checked
from riskrace.cohort import CENSORED, UNKNOWN_CAUSE, Cohort
from riskrace.data.outcomes.validation import validate_outcomes
from riskrace.errors import InputError, check_choice
from riskrace.numerics import inverse_softplus
from riskrace.runtime.devices import precise

__all__ = ["RacingOutcome", "observations", "racing_prior"]


class RacingOutcome(distributions.Distribution):
    """The time and the cause of the first event of a race, seen in full or in part.

    A value is a vector (time, upper, cause), as `observations` makes them. A draw is an event seen in full.
    `log_prob` can be differentiated in the three parameters of the sub-risks, but not in times.

    Parameters
    ----------
    log_weights, shapes, log_scales : arrays that broadcast to (..., causes, subrisks)
        log r, a and x'beta. The leading axes are the batch, usually the rows of the data.
    entry : array that broadcasts to the batch, optional
        When each row starts to be at risk. By default, at 0.

    Examples
    --------
    >>> lomax = RacingOutcome(log_weights=jnp.zeros((1, 1)), shapes=1.0, log_scales=0.0)
    >>> round(lomax.log_prob(np.array([1.0, 1.0, 1])).item(), 3)  # the density is 1 / (1 + t)^2
    -1.386
    """

    arg_constraints = {
        "log_weights": constraints.independent(constraints.less_than(math.inf), 2),
        "shapes": constraints.independent(constraints.positive, 2),
        "log_scales": constraints.independent(constraints.real, 2),
    }
    support = constraints.independent(constraints.greater_than_eq(UNKNOWN_CAUSE), 1)
    pytree_data_fields = ("log_weights", "shapes", "log_scales", "entry")

    def __init__(
        self,
        log_weights: ArrayLike,
        shapes: ArrayLike,
        log_scales: ArrayLike,
        entry: ArrayLike | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        parts = [jnp.asarray(part, float) for part in (log_weights, shapes, log_scales)]
        size = jnp.broadcast_shapes(*(part.shape for part in parts))
        if len(size) < 2:
            raise InputError(f"The parameters need the axes (..., causes, subrisks), but have shape {size}.")
        self.log_weights, self.shapes, self.log_scales = (
            jnp.broadcast_to(part, part.shape[:-2] + size[-2:]) for part in parts
        )
        self.entry = None if entry is None else jnp.asarray(entry, float)
        batch = jnp.broadcast_shapes(size[:-2], () if self.entry is None else self.entry.shape)
        super().__init__(batch, (3,), validate_args=validate_args)

    @classmethod
    def of(cls, racing: Racing, x: ArrayLike, entry: ArrayLike | None = None) -> "RacingOutcome":
        """The law of rows with covariates `x`, under parameters such as those of `racing_prior`."""
        if racing.log_ceilings is not None:
            raise InputError("RacingOutcome has no plateau. Use racing.functional.log_likelihood.")
        design = checked("x", x, ("rows", racing.coefficients.shape[-1] - 1))
        weights, scales = (jnp.moveaxis(one(racing, design), -1, 0) for one in (log_weights_of, log_scales))
        return cls(weights, racing.shapes, scales, entry)

    @precise
    def log_prob(self, value: Any) -> Array:
        """The log-likelihood of each row."""
        batch, n_causes = jnp.broadcast_shapes(self.batch_shape, np.shape(value)[:-1]), self.shapes.shape[-2]
        kinds = _kinds(value, n_causes) | ({"delayed_entry"} if self.entry is not None else set())
        time, upper, cause = jnp.broadcast_to(jnp.asarray(value, float), (*batch, 3)).reshape(-1, 3).T
        race, entry = self._by_row(batch)
        followed = (cause != CENSORED) | (time > entry)
        time = jnp.where(followed, time, entry + 1)
        cohort = Cohort.of(
            jnp.zeros((len(time), 0)), time, cause, n_causes, entry=entry, upper=upper, kinds=kinds
        )
        values = jnp.where(followed, race_log_likelihood(race, cohort), 0)
        return jnp.where((time >= entry) & (cause <= n_causes), values, -jnp.inf).reshape(batch)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Race the sub-risks. A time too late for the precision in use is infinite."""
        batch = (*sample_shape, *self.batch_shape)
        race, entry = self._by_row(batch)
        growth = jax.random.exponential(key, race.log_scales.shape) * jnp.exp(-race.log_weights)
        log_exposure = inverse_softplus(growth) - race.log_scales
        log_times = (jnp.logaddexp(race.shapes * jnp.log(entry)[None, None], log_exposure) / race.shapes).min(
            1
        )
        time = jnp.maximum(jnp.exp(log_times.min(0)), entry)
        return jnp.stack([time, time, log_times.argmin(0) + 1.0], axis=-1).reshape(*batch, 3)

    def _by_row(self, batch: tuple[int, ...]) -> tuple[Race, Array]:
        size = self.shapes.shape[-2:]

        def rows_last(part: Array) -> Array:
            return jnp.moveaxis(jnp.broadcast_to(part, batch + size).reshape(-1, *size), 0, -1)

        log_weights, shapes = (
            part[..., None] if part.ndim == 2 else rows_last(part) for part in (self.log_weights, self.shapes)
        )
        entry = jnp.broadcast_to(0.0 if self.entry is None else self.entry, batch).ravel()
        return Race(log_weights, shapes, rows_last(self.log_scales)), entry


def observations(y: Any, *, censored: Any = 0, causes: Any = None) -> Float[np.ndarray, "rows 3"]:
    """Validate a table of outcomes, as `DelegateRacing.fit` takes it, and give values of `RacingOutcome`.

    The causes are numbered from 1, in the order of `causes` or else sorted. Rows are not merged.
    """
    outcomes = validate_outcomes(y, censored=censored, causes=causes)
    return np.stack([outcomes.time, outcomes.upper, outcomes.cause], axis=1)


def racing_prior(
    n_causes: int,
    n_features: int,
    *,
    max_subrisks: int | tuple[int, ...] = 5,
    shape: str = "per_subrisk",
    priors: Priors | None = None,
    plateau: bool = False,
    proportional: bool = False,
    bent: tuple[int, ...] = (),
    bend_sizes: ArrayLike | None = None,
    sharpness: ArrayLike = SHARPNESS,
) -> Racing:
    """Sample the parameters inside a NumPyro model, at sites whose names start with ``racing_``.

    Slopes and weights are non-centred, which removes the funnels of their hierarchies. With `plateau` each
    cause has a ceiling, of some `sharpness`, which `racing.functional.log_likelihood` honours and
    `RacingOutcome` does not.
    With `proportional` the features scale the weights. Those at the positions `bent` also bend them, by
    coefficients whose prior deviations are sampled, unless `bend_sizes` gives them. `max_subrisks` may give
    each cause a number of its own.
    """
    check_choice("shape", shape, (*SHAPES, "fixed"))
    priors = priors or Priors()
    if priors.separate_precisions:
        raise InputError("racing_prior has the default form of the priors only, not separate precisions.")
    counts = np.broadcast_to(max_subrisks, n_causes)[:, None]
    size = (n_causes, int(counts.max()))

    def draw(name: str, law: distributions.Distribution, *axes: int) -> Array:
        if not math.prod(axes):
            return jnp.ones(axes)
        return jnp.asarray(numpyro.sample(f"racing_{name}", law.expand(axes).to_event()))

    normal, gamma = distributions.Normal(), distributions.Gamma

    def slopes_of(name: str, tie: Any, rate: Any) -> Array:
        spreads = draw(f"{name}spread", gamma(priors.spread_shape, priors.spread_shape), n_causes, 1, 1)
        precisions = draw(f"{name}precision", gamma(priors.precision_shape, rate), n_causes, 1, n_features)
        common = jnp.sqrt(tie) * draw(f"{name}common", normal, n_causes, 1, n_features)
        own = jnp.sqrt(1 - tie) * draw(f"{name}slope", normal, *size, n_features)
        return (common + own) * jnp.sqrt(spreads / precisions)

    slopes, ratios, bends = slopes_of("", priors.slope_correlation, priors.precision_rate), None, None
    if proportional and n_features:
        ratios = slopes_of("ratio_", priors.ratio_correlation, priors.ratio_rate)
    if bent:
        if bend_sizes is None:
            logs = priors.bend_log_sd * draw("bend_size", normal, n_causes, len(bent))
            bend_sizes = jnp.repeat(priors.bend_median * jnp.exp(logs), SIZE, axis=1)
        bends = jnp.repeat(
            (bend_sizes * draw("bend", normal, n_causes, SIZE * len(bent)))[:, None], size[1], axis=1
        )
    intercepts = priors.intercept_mean + priors.intercept_sd * draw("intercept", normal, *size, 1)

    # Gamma(a) is Gamma(a + 1) U^(1/a), which takes the long left tail of a log weight out of NUTS's way.
    shares = draw("mass", gamma(priors.mass_shape, priors.mass_rate), n_causes, 1) / counts
    rates = draw("rate", gamma(priors.rate_shape, priors.rate_rate), n_causes, 1)
    lowering = jax.scipy.special.log_ndtr(draw("lowering", normal, *size)) / shares
    log_weights = jnp.log(draw("weight", gamma(jnp.broadcast_to(shares + 1, size)), *size) / rates) + lowering

    shapes = jnp.ones(size)
    if shape != "fixed":
        axes = {"shared": (1, 1), "per_cause": (n_causes, 1), "per_subrisk": size}[shape]
        bound = math.log(LARGEST_SHAPE)
        law = distributions.TruncatedNormal(
            jnp.log(priors.shape_median), priors.shape_log_sd, low=-bound, high=bound
        )
        shapes *= jnp.exp(draw("log_shape", law, *axes))
    log_ceilings = powers = None
    if plateau:
        deviations = jnp.broadcast_to(draw("ceiling", normal, n_causes, 1), size)
        log_ceilings = jnp.log(priors.ceiling_median) + priors.ceiling_log_sd * deviations
        powers = jnp.broadcast_to(jnp.asarray(sharpness, shapes.dtype).reshape(-1, 1), size)
    log_weights = jnp.where(np.arange(size[1])[None] < counts, log_weights, ABSENT)
    coefficients = jnp.concatenate([intercepts, slopes], axis=-1)
    return Racing(log_weights, coefficients, shapes, log_ceilings, ratios, bends, tuple(bent), powers)


def _kinds(value: Any, n_causes: int) -> frozenset[str]:
    """The kinds of outcome that `value` holds, or could hold if it is traced."""
    try:
        time, upper, cause = np.moveaxis(np.asarray(value), -1, 0)
    except jax.errors.TracerArrayConversionError:
        return frozenset({"interval", "unknown_cause"})
    if cause.max(initial=0) > n_causes:
        raise InputError(f"The outcomes have {cause.max():.0f} causes, but the parameters have {n_causes}.")
    rows = {"interval": (cause != CENSORED) & (upper > time), "unknown_cause": cause == UNKNOWN_CAUSE}
    return frozenset(kind for kind, mask in rows.items() if mask.any())
