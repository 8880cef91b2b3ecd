"""What the updates of the Gibbs sampler read and write, and where a chain starts."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from racing.model.exposure import SHARPNESS, Period
from racing.model.intervals import Race
from racing.model.likelihood import (
    LEAST_DEPLETION,
    BySubrisk,
    BySubriskAndRow,
    Racing,
    clocks_of,
    delayed_entry,
    left_censored,
    race_of,
    seen_log_likelihood,
)
from racing.priors import Priors
from riskrace.cohort import Cohort, bucket
from riskrace.numerics import softplus
from riskrace.sampling.philox import uniforms
from riskrace.sampling.variates import to_normal

ByCause = Float[Array, " causes"]
Coefficients = Float[Array, "causes subrisks terms"]
Matrices = Float[Array, "... terms terms"]
#: For the hidden events: all, the `Hidden.wide` and the `Hidden.early`.
Room = tuple[int, int, int]

_MOST_PRODUCTS = 1 << 26
#: A window that opens after this share of its end leaves little doubt about the log time.
_NARROW = 0.65


class Hidden(eqx.Module):
    """The events whose times are hidden: their `rows`, padded with one past the last, and those rows' data.

    An anchor is the log of a plausible wait after the row's `time`.
    """

    rows: Int[Array, " hidden"]
    cohort: Cohort
    anchors: Float[Array, " hidden"]
    #: The widest windows come first, and each sweep draws so many again. The others take turns.
    wide: int = eqx.field(static=True)
    #: The left-censored are among the last so many, if `racing.gibbs.early` is to draw them.
    early: int = eqx.field(static=True)


class Tuning(NamedTuple):
    """What `racing.gibbs.travel` needs to know of each cause. It is fixed once warm-up ends.

    ``whiten' whiten`` is the covariance of a cause's `racing.mode.density.Point`, and `along_shape` how that
    follows a shape that all causes share. `sizes` are the prior deviations of the bends. `gain` is the rate
    at which the step sizes adapt.
    """

    whiten: Float[Array, "causes values values"]
    along_shape: Float[Array, "causes values"]
    sizes: Float[Array, "causes splines"]
    gain: Float[Array, ""]


class Data(eqx.Module):
    """What no sweep changes. `prepare` builds it.

    `terms` is the design under a row of ones, `columns` its transpose, and `products` holds the products of
    all pairs of its rows while they fit in memory. `splines` is the basis of the bends. `truncation` is
    the papers' K, which pruning leaves as it was, or else each cause's own number of sub-risks. `period` is
    each row's time at risk, where the cohort's `time` alone does not give it. Within a sweep it ends at the
    times drawn for the `hidden` events.
    """

    cohort: Cohort
    priors: Priors
    truncation: Float[Array, "#causes 1"]
    terms: Float[Array, "terms rows"]
    columns: Float[Array, "rows terms"]
    products: Float[Array, "rows pairs"] | None
    period: Period | None = eqx.field(default=None, kw_only=True)
    hidden: Hidden | None = eqx.field(default=None, kw_only=True)
    tuning: Tuning | None = eqx.field(default=None, kw_only=True)
    splines: Float[Array, "splines rows"] | None = eqx.field(default=None, kw_only=True)
    #: Within a sweep, what the state's random effects add to each row's log weights.
    lifts: Float[Array, "causes 1 rows"] | None = eqx.field(default=None, kw_only=True)

    @property
    def at_risk(self) -> Period:
        """Each row's time at risk."""
        return self.period or Period.between(None, self.cohort.time)

    def race(self, racing: Racing) -> Race:
        """The sub-risks as each row meets them."""
        return race_of(replace(racing, lifts=self.lifts), self.cohort.design, self.splines)

    def hidden_race(self, racing: Racing, hidden: Hidden) -> Race:
        """`race`, for some rows with a hidden event."""
        basis, lifts = (
            None if x is None else x.take(hidden.rows, axis=-1, mode="clip")
            for x in (self.splines, self.lifts)
        )
        return race_of(replace(racing, lifts=lifts), hidden.cohort.design, basis)

    def on_clock(self, racing: Racing) -> "Data":
        """The data with each cause's times read from its clock, for the updates given the winners."""
        if racing.log_ceilings is None:
            return self
        return replace(self, period=self.at_risk.on_clock(*clocks_of(racing))[0])

    def cumulative_hazards(self, racing: Racing) -> BySubriskAndRow:
        """Each sub-risk's in each row, for data that have the times of the clocks."""
        race = self.race(racing)
        depletion = softplus(race.log_scales + self.log_exposure(racing.shapes))
        return jnp.exp(race.log_weights) * (depletion + LEAST_DEPLETION)

    def predict(self, coefficients: Coefficients) -> BySubriskAndRow:
        """x'beta for every sub-risk and row."""
        return jnp.einsum("jkv,vn->jkn", coefficients, self.terms)

    def project(self, values: BySubriskAndRow) -> Coefficients:
        """X'values for every sub-risk."""
        return jnp.einsum("jkn,nv->jkv", values, self.columns)

    def total(self, values: BySubriskAndRow) -> BySubrisk:
        """Sums over the rows of data. On a CPU this product is several times faster than a reduction."""
        return values @ self.cohort.weight

    def gram(self, weights: BySubriskAndRow) -> Matrices:
        """X' diag(weights) X for every sub-risk."""
        if self.products is None:
            flat = weights.reshape(-1, weights.shape[-1])
            grams = jax.lax.map(lambda row: (self.terms * row[None]) @ self.terms.T, flat)
            return grams.reshape(*weights.shape[:2], *grams.shape[1:])
        upper = np.triu_indices(len(self.terms))
        pair = np.zeros((len(self.terms),) * 2, np.int32)
        pair[upper] = pair.T[upper] = np.arange(len(upper[0]))
        return jnp.einsum("jkn,np->jkp", weights, self.products)[..., pair]

    def log_likelihood(self, racing: Racing) -> Float[Array, ""]:
        """The total, with every event taken as seen at the end of its row's time at risk."""
        cohort = self.cohort
        return (cohort.weight * seen_log_likelihood(self.race(racing), self.at_risk, cohort)).sum()

    def log_exposure(self, shapes: BySubrisk) -> BySubriskAndRow:
        """log u for every sub-risk and row."""
        return self.at_risk.log_exposure(shapes[..., None])


class LevelEffects(NamedTuple):
    """Each level's effect on a cause's log weights, and the spread of each factor's."""

    effects: Float[Array, "causes levels"]
    spreads: Float[Array, "causes factors"]


class State(eqx.Module):
    """One chain's position. `Priors` defines the names.

    `precisions` has a single row for the sub-risks of a cause and no column for the intercept, unless the
    priors ask for separate precisions. `waits` places the hidden events in time: see
    `racing.gibbs.hidden_times`. `log_steps` are the step sizes of the trajectories.
    """

    racing: Racing
    masses: ByCause
    log_rates: ByCause
    precisions: Float[Array, "causes _ _"]
    spreads: ByCause
    waits: Float[Array, " hidden"] | None = eqx.field(default=None, kw_only=True)
    log_steps: Float[Array, "causes 1"] | None = eqx.field(default=None, kw_only=True)
    ratio_spreads: ByCause | None = eqx.field(default=None, kw_only=True)
    levels: LevelEffects | None = eqx.field(default=None, kw_only=True)

    @property
    def position(self) -> Racing:
        """`racing`, under the name that blackjax gives it."""
        return self.racing

    @property
    def active(self) -> Array:
        """Which sub-risks have not been pruned."""
        return self.racing.log_weights > -jnp.inf


class Allocation(eqx.Module):
    """How many of each row's events each sub-risk won (the papers' n), and how many in all (m)."""

    wins: BySubriskAndRow
    events: BySubrisk

    def total(self, values: BySubriskAndRow) -> BySubrisk:
        """Sums over the events that each sub-risk won."""
        return (self.wins * values) @ jnp.ones(self.wins.shape[-1], self.wins.dtype)


class Normal(eqx.Module):
    """The prior of the coefficients given everything above them, with arrays that broadcast to theirs."""

    mean: Float[Array, "..."]
    precision: Float[Array, "..."]

    def log_density(self, coefficients: Coefficients) -> BySubrisk:
        """For each sub-risk, up to a constant."""
        return -0.5 * (self.precision * (coefficients - self.mean) ** 2).sum(-1)


def prepare(cohort: Cohort, priors: Priors, max_subrisks: int, most_hidden: Room | None = None) -> Data:
    """Lay out a cohort for the sweep. A bound on the number of hidden times spares the other rows work."""
    terms = jnp.concatenate([jnp.ones_like(cohort.time)[None], cohort.design.T])
    first, second = np.triu_indices(len(terms))
    products = (terms[first] * terms[second]).T if len(first) * cohort.n_rows <= _MOST_PRODUCTS else None
    priors = jax.tree.map(lambda value: jnp.asarray(value, terms.dtype), priors)
    entry, truncation = delayed_entry(cohort), jnp.full((1, 1), max_subrisks, terms.dtype)
    hidden = _hidden(cohort, *(most_hidden or (cohort.n_rows,) * 3)) if cohort.hides_times else None
    period = None if entry is None and hidden is None else Period.between(entry, cohort.time)
    return Data(cohort, priors, truncation, terms, terms.T, products, period=period, hidden=hidden)


def one_time_a_row(cohort: Cohort) -> Cohort:
    """Repeat the rows that count several events at hidden times, since each needs a time of its own."""
    if cohort.count is None or not cohort.hides_times:
        return cohort
    host = jax.device_get(cohort)
    split = host.take(np.repeat(np.arange(host.n_rows), np.where(host.hidden, host.weight, 1).astype(int)))
    counts = np.where(split.hidden, 1, split.weight)
    return jax.device_put(replace(split, weight=counts, count=counts))


def room_for_hidden(cohort: Cohort, *, early: bool = False) -> Room | None:
    """A `most_hidden` that similar cohorts share. Not under jit."""
    host = jax.device_get(cohort)
    apart = host.hidden & left_censored(host) & early
    masks = host.hidden, host.hidden & (host.time < _NARROW * host.upper) & ~apart, apart
    size, wide, last = (bucket(int(mask.sum())) * bool(mask.any()) for mask in masks)
    return (size, wide, last) if cohort.hides_times else None


def _crude_rates(cohort: Cohort) -> ByCause:
    """Each cause's events for a unit of time at risk, roughly."""
    observed = cohort.cause[None] == jnp.arange(1, cohort.n_causes + 1)[:, None]
    at_risk = cohort.time - cohort.entry
    if cohort.hides_times:
        at_risk += jnp.where(cohort.hidden, jnp.exp(_anchors(cohort)) / 2, 0)
    return (observed @ cohort.weight + 0.5) / (at_risk @ cohort.weight)


def _hidden(cohort: Cohort, size: int, wide: int, early: int) -> Hidden:
    rows = jnp.argsort(jnp.where(cohort.hidden, cohort.time / cohort.upper, 2))[:size]
    rows = rows[jnp.argsort((cohort.hidden & left_censored(cohort))[rows] & (early > 0), stable=True)]
    rows = jnp.where(cohort.hidden[rows], rows, cohort.n_rows)
    within = jnp.minimum(rows, cohort.n_rows - 1)
    return Hidden(rows, cohort.take(within), _anchors(cohort)[within], wide, early)


def _anchors(cohort: Cohort) -> Float[Array, " rows"]:
    """The log width of each row's window, or the log of the cohort's typical time if that is less."""
    known = jnp.where(jnp.isfinite(cohort.upper), cohort.upper, cohort.time)
    weight = jnp.where(known > 0, cohort.weight, 0)
    typical = weight @ jnp.log(jnp.where(known > 0, known, 1)) / jnp.maximum(weight.sum(), 1)
    return jnp.where(cohort.hidden, jnp.minimum(jnp.log(cohort.upper - cohort.time), typical), 0)


def initial_state(key: PRNGKeyArray, data: Data, max_subrisks: int, plateau: bool = False) -> State:
    """Equal weights, shape 1, and coefficients scattered about the crude rate of each cause."""
    cohort, n_terms = data.cohort, len(data.terms)
    size = (cohort.n_causes, max_subrisks)
    weight = cohort.weight / cohort.weight.sum()
    centre = data.terms @ weight
    variance = (data.terms - centre[:, None]) ** 2 @ weight
    step = 0.5 * jax.lax.rsqrt(jnp.maximum(variance, 1) * n_terms)
    noise = to_normal(uniforms(key, (*size, n_terms), 1, weight.dtype)[0]) * step[None, None]
    intercepts = jnp.log(_crude_rates(cohort))[:, None] - noise[..., 1:] @ centre[1:]
    ones = jnp.ones(size, weight.dtype)
    shared = not data.priors.separate_precisions
    log_ceilings = jnp.log(data.priors.ceiling_median) * ones if plateau else None
    return State(
        racing=Racing(
            -np.log(max_subrisks).item() * ones,
            noise.at[..., 0].add(intercepts),
            ones,
            log_ceilings,
            sharpness=SHARPNESS * ones if plateau else None,
        ),
        masses=ones[:, 0],
        log_rates=0 * ones[:, 0],
        precisions=jnp.ones((size[0], 1, n_terms - 1) if shared else (*size, n_terms), weight.dtype),
        spreads=ones[:, 0],
        waits=None if data.hidden is None else jnp.full(data.hidden.rows.shape, -0.5, weight.dtype),
    )
