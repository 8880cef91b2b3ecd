"""Joint-distribution test of the racing sampler (Geweke, 2004).

Each of many short chains starts from an exact draw of the prior, and then alternates between simulating a
cohort from its parameters and one sweep on that cohort. A correct sweep leaves the parameters distributed as
the prior for ever. The chains are independent, so their averages have plain standard errors. The prior is
drawn by NumPy and the cohorts from the gamma rates of the papers, so neither shares code with the sampler.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from experiments.common import parser, print_table
from racing.gibbs.conjugate import allocate_events, draw_precisions
from racing.gibbs.hidden_times import completed, wait_variable
from racing.gibbs.state import Data, LevelEffects, State, Tuning, prepare
from racing.gibbs.sweep import Sweep
from racing.gibbs.travel import exposures, travel
from racing.mode.causes import points_of
from racing.mode.density import freedom
from racing.model.bends import SIZE, splines
from racing.model.exposure import GENTLEST, SHARPNESS
from racing.model.likelihood import SHAPES, Racing, take
from racing.priors import Priors
from riskrace.cohort import CENSORED, OUTCOME_KINDS, UNKNOWN_CAUSE, Cohort
from riskrace.runtime.devices import make_key

CAUSES, SUBRISKS, FEATURES, ROWS, PADDING = 2, 3, 2, 12, 2
#: A z-score this large has probability 7e-6, so about 1 in 700 over the 200 that a full run computes.
LIMIT = 4.5

_DESIGN = np.random.default_rng(0).normal(0.3, 1, (ROWS, FEATURES))
_FOLLOW_UP = np.geomspace(0.5, 6, ROWS)
#: Follow-up so long that every clock has stopped.
_NEVER = 1e6


#: The feature that bends, and the prior deviations of its coefficients.
_BENT, _SIZES = (1,), np.array([[0.5] * SIZE, [0.3] * SIZE], np.float32)
#: Each row's level of two factors. Some rows have none of the second.
_LEVELS, _GROUPS = (
    (4, 2),
    np.c_[np.arange(ROWS + PADDING) % 4, np.arange(ROWS + PADDING) % 3 - 1].astype(np.int32),
)


@dataclass(frozen=True)
class Travel:
    """The trajectories and jumps alone, so that no other update can hide their faults."""

    shape: str
    plateau: bool
    moves: Callable = travel

    def __call__(self, key: PRNGKeyArray, state: State, data: Data) -> tuple[State, None]:
        def turn(state: State, keys: PRNGKeyArray) -> tuple[State, None]:
            seen = data
            if data.hidden is not None and state.waits is not None:
                seen = completed(data, data.hidden.anchors + jnp.sinh(state.waits))
            given = (
                allocate_events(keys[2], state, seen),
                exposures(state.racing, seen.on_clock(state.racing)),
            )
            state = self.moves(list(keys[:2]), state, seen, *given, self.shape)
            return draw_precisions(keys[3], state, data), None

        return jax.lax.scan(turn, state, jax.random.split(key, (3, 4)))  # each meets the last one's times


def proper_priors(separate_precisions: bool = False) -> Priors:
    """Priors with light tails, and no two numbers alike, so that a swap shows."""
    return Priors(
        intercept_mean=-0.4,
        intercept_sd=0.9,
        slope_correlation=0.6,
        precision_shape=4.0,
        precision_rate=2.5,
        spread_shape=5.0,
        shape_median=1.3,
        shape_log_sd=0.35,
        mass_shape=6.0,
        mass_rate=2.2,
        rate_shape=7.0,
        rate_rate=1.7,
        separate_precisions=separate_precisions,
        ceiling_median=2.0,
        ceiling_log_sd=0.8,
        ratio_correlation=0.4,
        ratio_rate=1.1,
        level_sd=0.7,
    )


def draw_prior(
    rng: np.random.Generator,
    priors: Priors,
    shape: str,
    count: int,
    pruned: bool,
    plateau: bool = False,
    lifted: bool = False,
    grouped: bool = False,
) -> State:
    """Independent draws of the prior. With `pruned`, the first cause has lost its last sub-risk.

    Weights are `lifted` by ratios and a bend, and `grouped` by random effects.
    """
    p = jax.tree.map(float, priors)
    size = (count, CAUSES, SUBRISKS)
    masses = rng.gamma(p.mass_shape, 1 / p.mass_rate, size[:2])
    rates = rng.gamma(p.rate_shape, 1 / p.rate_rate, size[:2])
    log_weights = np.log(rng.gamma(masses[..., None] / SUBRISKS, 1 / rates[..., None], size))
    if pruned:
        log_weights[:, 0, -1] = -np.inf

    def slopes_of(rate: float, tie: float) -> tuple[np.ndarray, ...]:
        spreads = rng.gamma(p.spread_shape, 1 / p.spread_shape, size[:2])
        precisions = rng.gamma(
            p.precision_shape, 1 / (rate * spreads[..., None, None]), (count, CAUSES, 1, FEATURES)
        )
        common = rng.normal(0, np.sqrt(tie / precisions))
        return rng.normal(common, np.sqrt((1 - tie) / precisions), (*size, FEATURES)), precisions, spreads

    if p.separate_precisions:
        spreads = np.ones(size[:2])
        precisions = rng.gamma(p.precision_shape, 1 / p.precision_rate, (*size, 1 + FEATURES))
        coefficients = rng.normal(0, precisions**-0.5)
    else:
        slopes, precisions, spreads = slopes_of(p.precision_rate, p.slope_correlation)
        coefficients = np.concatenate([rng.normal(p.intercept_mean, p.intercept_sd, (*size, 1)), slopes], -1)
    shapes = np.ones(size)
    if shape != "fixed":
        groups = {"shared": (count, 1, 1), "per_cause": (count, CAUSES, 1), "per_subrisk": size}[shape]
        shapes *= rng.lognormal(np.log(p.shape_median), p.shape_log_sd, groups)
    ceilings = rng.normal(np.log(p.ceiling_median), p.ceiling_log_sd, (*size[:2], 1)) if plateau else None
    arrays: Any = log_weights, coefficients, shapes, None if ceilings is None else ceilings + 0 * shapes
    powers: Any = np.array([[SHARPNESS], [GENTLEST]]) + 0 * shapes if plateau else None
    racing = replace(Racing(*arrays), sharpness=powers)
    state = State(racing, masses, np.log(rates), precisions, spreads)  # type: ignore[arg-type]
    if lifted:
        lifts: Any = (
            *slopes_of(p.ratio_rate, p.ratio_correlation),
            rng.normal(0, _SIZES[:, None], (count, CAUSES, 1, SIZE)),
        )
        racing = replace(racing, log_ratios=lifts[0], bends=lifts[3] + 0 * shapes[..., None])
        state = replace(state, racing=racing, ratio_spreads=lifts[2])
    if grouped:
        spreads = np.abs(rng.normal(0, p.level_sd, (count, CAUSES, len(_LEVELS))))
        levels: Any = rng.normal(0, np.repeat(spreads, _LEVELS, axis=2)), spreads
        state = replace(state, levels=LevelEffects(*levels))
    return jax.tree.map(np.float32, state)


def first_event(rng: np.random.Generator, racing: Racing, entry: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Log times and causes: every sub-risk gets a gamma rate and a Weibull time, and the first wins."""
    weights, shapes = (
        np.exp(np.asarray(racing.log_weights, float))[..., None],
        np.asarray(racing.shapes, float)[..., None],
    )
    log_scales = np.float64(racing.coefficients) @ np.c_[np.ones(ROWS), _DESIGN].T
    size, power = (
        log_scales.shape,
        1 if racing.sharpness is None else np.asarray(racing.sharpness, float)[..., None],
    )
    if racing.log_ratios is not None:
        lifts = np.float64(racing.log_ratios) @ _DESIGN.T + np.float64(racing.bends) @ splines(_DESIGN, _BENT)
        weights = weights * np.exp(lifts)
    if racing.lifts is not None:
        weights = weights * np.exp(np.float64(racing.lifts))
    with np.errstate(divide="ignore", over="ignore"):  # a gamma of small shape is drawn in logarithms
        log_rates = log_scales + np.log(rng.gamma(weights + 1, 1, size)) + np.log(rng.random(size)) / weights
        brake = (
            0.0
            if racing.log_ceilings is None
            else np.exp(-power * np.asarray(racing.log_ceilings, float)[..., None])
        )
        log_start = -np.log(np.float64(entry) ** -power + brake) / power
        log_powers = np.logaddexp(shapes * log_start, np.log(rng.exponential(size=size)) - log_rates)
        log_times = log_powers / shapes
        if racing.log_ceilings is not None:  # from the cause's clock to the calendar, or never
            log_times -= np.log(np.maximum(1 - brake * np.exp(power * log_times), 0)) / power
    by_cause = log_times.min(2)
    return by_cause.min(1), by_cause.argmin(1) + 1


def simulate(rng: np.random.Generator, racing: Racing, kinds: frozenset[str]) -> tuple[Cohort, np.ndarray]:
    """One cohort for each draw, and the true log wait of each event after the row's `time`.

    What is hidden of a row depends on its position alone, so that the kinds meet in many combinations.
    """
    row = np.arange(ROWS)
    entry = _FOLLOW_UP * (row % 3) / 8 * ("delayed_entry" in kinds)
    second = (row % 4 == 1) & ("time_varying" in kinds)  # goes on from the row before, if that had no event
    entry = np.where(second, np.roll(_FOLLOW_UP, 1), entry)
    log_first, cause = first_event(rng, racing, entry)
    first = np.maximum(np.exp(np.minimum(log_first, 50)), entry * (1 + 1e-6))
    untimed = np.isin(row, (2, 3, 9)) & ("unknown_time" in kinds)
    event = np.where(untimed, np.isfinite(log_first), first < _FOLLOW_UP)
    time = np.where(untimed, np.where(event, entry, _NEVER), np.minimum(first, _FOLLOW_UP))
    upper = np.where(event & ~untimed, time, np.inf)
    if "interval" in kinds:
        visit = entry + (_FOLLOW_UP - entry) / 3
        visited = event & ~untimed & (row % 5 != 4)
        time = np.where(visited, np.where(first < visit, entry, visit), time)
        upper = np.where(visited, np.where(first < visit, visit, _FOLLOW_UP), upper)
    if "unknown_cause" in kinds:
        cause = np.where(~untimed & (row % 2 == 0), UNKNOWN_CAUSE, cause)
    with np.errstate(divide="ignore"):
        log_waits = np.where(log_first < 50, np.log(first - time), log_first)

    def column(values: np.ndarray, fill: float, dtype: type = np.float32) -> Any:
        padded: np.ndarray = np.full((len(time), ROWS + PADDING), fill, dtype)
        padded[:, :ROWS] = values
        return padded

    cohort = Cohort(
        design=np.tile(np.float32(np.r_[_DESIGN, np.zeros((PADDING, FEATURES))]), (len(time), 1, 1)),  # type: ignore[arg-type]
        entry=column(entry, 0),
        time=column(time, 1),
        upper=column(upper, np.inf),
        cause=column(np.where(event, cause, CENSORED), CENSORED, np.int32),
        weight=column(~(second & np.roll(event, 1, axis=1)), 0),
        subject=column(row - second, 0, np.int32),
        n_causes=CAUSES,
        kinds=kinds,
    )
    return cohort, column(log_waits, 0)


def statistics(state: State) -> dict[str, np.ndarray]:
    """Functions of the parameters, one value for each chain. Products catch a wrong dependence."""
    racing = state.racing
    active = np.isfinite(racing.log_weights)
    roots, log_shapes = np.exp(np.asarray(racing.log_weights) / 2), np.log(racing.shapes)
    intercepts, slopes = racing.coefficients[..., 0], racing.coefficients[..., 1]
    size = np.log1p(np.square(racing.coefficients[..., 1:])).mean(-1)
    by_subrisk = {
        "root weight": roots,
        "weight": roots**2,
        "intercept": intercepts,
        "intercept squared": intercepts**2,
        "slope": slopes,
        "slope size": size,
        "slope times first slope": np.tanh(slopes * slopes[..., :1]),
        "log shape": log_shapes,
        "log shape squared": log_shapes**2,
        "root weight times intercept": roots * intercepts,
        "root weight times slope size": roots * size,
        "log shape times intercept": log_shapes * intercepts,
        "log shape times slope size": log_shapes * size,
        "log weight": np.maximum(racing.log_weights, -8),
    }
    if racing.log_ceilings is not None:
        ceilings = racing.log_ceilings
        by_subrisk |= {
            "log ceiling": ceilings,
            "log ceiling squared": ceilings**2,
            "log ceiling times intercept": ceilings * intercepts,
        }
    more = {}
    if racing.log_ratios is not None and racing.bends is not None:
        ratios, bends = racing.log_ratios[..., 0], racing.bends[..., 0]
        more = {"log spread of the ratios": np.log(np.asarray(state.ratio_spreads)).mean(1)}
        by_subrisk |= {
            "ratio": ratios,
            "ratio size": np.log1p(np.square(racing.log_ratios)).mean(-1),
            "ratio times first ratio": np.tanh(ratios * ratios[..., :1]),
            "ratio times slope": np.tanh(ratios * slopes),
            "root weight times ratio": roots * ratios,
            "bend": bends,
            "bend size": np.square(racing.bends).mean(-1),
        }
    if state.levels is not None:
        effects, spreads = (np.asarray(part) for part in state.levels)
        more |= {"level": effects.mean((1, 2)), "level size": np.log1p(effects**2).mean((1, 2))}
        more |= {
            "level spread": spreads.mean((1, 2)),
            "log level spread": np.log(spreads + 0.05).mean((1, 2)),
        }
        by_subrisk["root weight times level"] = roots * effects.mean(-1, keepdims=True)
    return (
        more
        | {name: np.mean(np.asarray(value), (1, 2), where=active) for name, value in by_subrisk.items()}
        | {
            "log mass": np.log(state.masses).mean(1),
            "log rate": np.mean(np.asarray(state.log_rates), 1),
            "log precision": np.log(state.precisions).mean((1, 2, 3)),
            "log spread": np.log(state.spreads).mean(1),
        }
    )


@partial(jax.jit, static_argnums=0)
def _sweep_all(
    sweep: Callable,
    key: PRNGKeyArray,
    number: Array | int,
    states: State,
    cohorts: tuple,
    priors: Priors,
    tuning: Tuning | None,
) -> State:
    def one(key: PRNGKeyArray, state: State, cohort: Cohort, log_waits: Array) -> State:
        basis = None if state.racing.bends is None else splines(cohort.design, _BENT)
        data = replace(prepare(cohort, priors, SUBRISKS), tuning=tuning, splines=basis)
        state = replace(state, log_steps=jnp.full((CAUSES, 1), -0.7))
        if data.hidden is not None:  # the true times are a draw from their conditional
            state = replace(state, waits=wait_variable(log_waits[data.hidden.rows], data.hidden.anchors))
        return replace(sweep(key, state, data)[0], waits=None, log_steps=None)

    keys = jax.random.split(jax.random.fold_in(key, jnp.asarray(number)), len(states.masses))
    return jax.vmap(one)(keys, states, *cohorts)


def _tuning(racing: Racing, shape: str) -> Tuning:
    """A geometry that knows nothing of the chains, and moves only what is free. `racing` is any one draw."""
    like = jax.tree.map(lambda leaf: np.asarray(leaf[0]), points_of(racing, racing.log_weights))
    none, whiten, along = like.like(np.zeros(like.flat.shape)), [], []
    for active in np.isfinite(racing.log_weights)[..., None]:
        whiten.append(0.3 * freedom(none, active, shape))
        along.append(0.1 * none._replace(log_shapes=1.0 * active).flat)
    parts: Any = np.stack(whiten), np.stack(along), _SIZES[:, : len(like.bends)], 0
    return Tuning._make(np.float32(part) for part in parts)


def z_scores(
    sweep: Sweep | Travel,
    *,
    chains: int,
    sweeps: int,
    separate: bool = False,
    kinds: Collection[str] = (),
    pruned: bool = False,
    lifted: bool = False,
    tuned: bool = True,
    grouped: bool = False,
) -> pd.Series:
    """For each statistic, its mean along the chains less its mean under the prior, in standard errors."""
    rng, key, priors = np.random.default_rng(1), make_key(1), proper_priors(separate)
    draw = partial(
        draw_prior,
        rng,
        priors,
        sweep.shape,
        pruned=pruned,
        plateau=sweep.plateau,
        lifted=lifted,
        grouped=grouped,
    )
    reference, states = pd.DataFrame(statistics(draw(20 * chains)), dtype=float), draw(chains)
    means = 0 * reference[:chains]
    tuning = _tuning(take(states.racing, 0), sweep.shape) if tuned and not separate else None
    for number in range(sweeps):
        racing, terms = states.racing, dict[str, Any]()
        if states.levels is not None:
            first, second = _GROUPS[:ROWS].T
            effects = states.levels.effects[:, :, None]
            racing = replace(
                racing, lifts=effects[..., first] + effects[..., _LEVELS[0] + second] * (second >= 0)
            )
            terms = {"groups": np.tile(_GROUPS, (chains, 1, 1)), "levels": _LEVELS}
        cohort, log_waits = simulate(rng, racing, frozenset(kinds))
        cohorts = replace(cohort, **terms), log_waits
        states = jax.device_get(_sweep_all(sweep, key, number, states, cohorts, priors, tuning))
        means += pd.DataFrame(statistics(states)) / sweeps
    error = np.sqrt(means.var(skipna=False) / chains + reference.var() / len(reference))
    return ((means.mean(skipna=False) - reference.mean()) / error)[reference.var() > 0]


def main(argv: list[str] | None = None) -> None:
    """Print the worst z-score of each variant of the sweep, and fail if one passes the limit."""
    quick = parser(__doc__).parse_args(argv).quick
    every = {"kinds": list(OUTCOME_KINDS), "pruned": True}
    lifted = {"lifted": True}
    cases: list[tuple[Sweep | Travel, dict[str, Any]]] = [
        *((Sweep(shape, "inverse_gaussian", shape != "fixed"), lifted) for shape in (*SHAPES, "fixed")),
        (Sweep("shared", "gamma_sum"), {"separate": True}),
        (Sweep("per_cause", "gamma_sum", True), every | {"tuned": False}),
        (Sweep("per_subrisk", "gamma_sum", True), every | lifted),
        *((Sweep("per_subrisk", "inverse_gaussian"), {"kinds": [kind]}) for kind in OUTCOME_KINDS),
        (Travel("per_subrisk", True), lifted),
        (Travel("per_cause", False), {}),
        (Travel("shared", False), lifted),
        (Travel("per_subrisk", True), every | lifted),
    ]
    rows = []
    for sweep, options in cases[:1] if quick else cases:
        chains, sweeps = (200, 10) if quick else (500, 80)
        scores = z_scores(sweep, chains=chains, sweeps=sweeps, **options).abs().fillna(np.inf)
        variant = [*options.get("kinds", ()), *(options.keys() - {"kinds"}), *["plateau"] * sweep.plateau]
        method = getattr(sweep, "polya_gamma", "travel")
        rows.append(
            (sweep.shape, method, ", ".join(variant), len(scores), scores.idxmax(), round(scores.max(), 2))
        )
    table = pd.DataFrame(rows, columns=["shape", "kernel", "variant", "statistics", "worst", "z"])
    print_table(table)
    if table["z"].max() > LIMIT:
        raise SystemExit(f"A z-score is above {LIMIT}: the sweep does not keep the joint distribution.")


if __name__ == "__main__":
    main()
