"""What a racing fit says: its parameters, its sub-risks, and whose events they are."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from racing.draws import race_curves, stored_racing, stored_rows
from racing.model.exposure import SHARPNESS
from racing.subrisks.hazards import winning_shares
from racing.subrisks.pooling import Subrisk, subrisks_of
from riskrace.cohort import CENSORED
from riskrace.curves import Band, banded
from riskrace.data.design.matrix import Design
from riskrace.data.outcomes.validation import Outcomes
from riskrace.errors import InputError, check_number
from riskrace.posterior import Fit, Parameter
from riskrace.prediction.paths import Paths, Periods
from riskrace.prediction.predictor import Predictor
from riskrace.quantities.frames import row_labels
from riskrace.quantities.parameters import parameter_table
from riskrace.quantities.ratio_terms import ratio_terms, reference_row

#: The time, in typical event times, that stands for "ever".
_EVER = 1e30
_VALUES_AT_ONCE = 1 << 21


def summary(model: Predictor, level: float) -> pd.DataFrame:
    """A line for each quantity of each sub-risk."""
    lines = list(_subrisk_draws(model))
    table = parameter_table([_parameter(model, "", line[-1]) for line in lines], Fit({}, 0), level)
    labels = pd.DataFrame([line[:-1] for line in lines], columns=["cause", "subrisk", "quantity", "feature"])
    return labels.join(table[["mean", "sd", "lower", "upper"]])


def probabilities(
    model: Predictor, X: Any, y: Any, time: float | None, level: float, max_draws: int | None
) -> pd.DataFrame:
    """A line for each subject and sub-risk."""
    if time is not None:
        check_number("time", time)
        if y is not None:
            raise InputError("Give either the outcomes y or a time by which the event has come, not both.")
    design, subrisks, ids = model.terms.typical(model.terms.design(X)), model_subrisks(model), None
    if y is None:
        paths, causes = Paths.of(design), np.zeros(len(design), int)
        upper = np.full(len(design), np.inf if time is None else float(time))
    else:
        outcomes = model.read(X, y)[1]
        paths, last = _last_periods(design, outcomes)
        upper, causes = outcomes.upper[last], outcomes.cause[last]
        ids = Periods.read(y, len(design)).ids if isinstance(y, pd.DataFrame | Mapping) else None
    band = winners(model, subrisks, paths, upper, causes, level, max_draws)
    labels = _labels(model, subrisks).to_frame(index=False).iloc[np.tile(range(len(subrisks)), len(paths))]
    return pd.DataFrame(
        row_labels(len(paths), len(subrisks), ids)
        | {name: column.to_numpy() for name, column in labels.items()}
        | {name: part.ravel() for name, part in zip(("probability", "lower", "upper"), band, strict=True)}
    )


def parameters(model: Predictor, shape: str) -> list[Parameter]:
    """The identifiable quantities, then those of each sub-risk. `shape` says who shares one."""
    arrays = model.fit.arrays
    named = {"total_log_likelihood": arrays["log_likelihood"]}
    terms, changes = ratio_terms(model.terms)
    ratios = arrays["log_hazard_ratios"] * [one.scale for one in model.terms.features] @ changes.T
    for j, cause in enumerate(model.causes):
        named |= {f"log_hazard_ratio[{cause}, {term}]": ratios[:, j, k] for k, term in enumerate(terms)}
    shapes = arrays["shapes"][..., 0]
    if shape == "shared":
        named["shape"] = shapes[:, 0]
    elif shape == "per_cause":
        named |= {f"shape[{cause}]": shapes[:, j] for j, cause in enumerate(model.causes)}
    parameters = [
        _parameter(model, name, draws, name == "total_log_likelihood") for name, draws in named.items()
    ]
    if "log_ceilings" in arrays:
        ceilings = arrays["log_ceilings"][..., 0].T + np.log(model.time_scale)
        powers = np.broadcast_to(arrays.get("sharpness", SHARPNESS), (len(ceilings), 1))[:, 0]
        for cause, draws, power in zip(model.causes, ceilings, powers, strict=True):
            parameters.append(_parameter(model, f"log_ceiling[{cause}]", draws))
            parameters += [Parameter(f"sharpness[{cause}]", estimate=float(power))] * int(power < SHARPNESS)
    lines = list(_subrisk_draws(model))
    split = {line[0] for line in lines if line[1] > 1}
    for cause, number, quantity, name, draws in lines:
        if {"shape": shape == "per_subrisk", "share": cause in split}.get(quantity, True):
            label = f"{cause}, sub-risk {number}" + ("" if name is None else f", {name}")
            parameters.append(_parameter(model, f"{quantity}[{label}]", draws))
    return parameters


def _parameter(model: Predictor, name: str, values: np.ndarray, monitored: bool = False) -> Parameter:
    """A parameter from a value for each stored draw. Aligned labels say nothing of convergence."""
    draws = values[stored_rows(model, np.arange(model.fit.draws))]
    estimate = float(values[0]) if model.has_point else None
    known = estimate is None or len(np.unique(draws)) > 1  # draws about a mode hold a far ceiling fixed
    return Parameter(name, draws if known else None, estimate, monitored=monitored)


def model_subrisks(model: Predictor) -> list[Subrisk]:
    """The sub-risks that a fit establishes."""
    counted = slice(1) if model.has_point else slice(None)
    return subrisks_of(stored_racing(model), model.fit.arrays["events"], counted)


def _labels(model: Predictor, subrisks: list[Subrisk]) -> pd.MultiIndex:
    pairs = [(model.causes[one.cause], one.number) for one in subrisks]
    return pd.MultiIndex.from_tuples(pairs, names=["cause", "subrisk"])


def _subrisk_draws(model: Predictor) -> Iterator[tuple[Any, int, str, str | None, np.ndarray]]:
    """The cause, number, quantity, feature and draws of each line of `subrisk_summary`."""
    (terms, changes), reference = ratio_terms(model.terms), reference_row(model.terms)
    for one in model_subrisks(model):
        slopes = {"coefficient": one.coefficients[:, 1:]}
        intercept = one.coefficients @ np.r_[1, reference] - one.shape * np.log(model.time_scale)
        if one.log_ratios is not None:
            slopes["log_ratio"] = one.log_ratios
        # A MAP fit counts wins at the mode only, so its shares have no interval.
        share = one.share if model.fit.chains else np.append(one.share[0], one.share[1:] * np.nan)
        own = {"share": share, "weight": one.weight, "shape": one.shape, "intercept": intercept}
        for quantity, draws in own.items():
            yield model.causes[one.cause], one.number, quantity, None, draws
        for quantity, values in slopes.items():
            for term, draws in zip(terms, changes @ values.T, strict=True):
                yield model.causes[one.cause], one.number, quantity, term, draws


def winners(
    model: Predictor,
    subrisks: list[Subrisk],
    paths: Paths,
    upper: np.ndarray,
    causes: np.ndarray,
    level: float,
    max_draws: int | None,
) -> Band:
    """Which sub-risk wins an event between each subject's landmark and `upper`: (subjects, sub-risks)."""
    draws, point = model.chosen_draws(max_draws), model.has_point
    racing = stored_racing(model, np.append(np.zeros(int(point), int), stored_rows(model, draws)))
    n_draws, n_causes, n_components = racing.shapes.shape
    members = np.zeros((len(subrisks), n_causes, n_components), np.float32)
    for row, one in zip(members, subrisks, strict=True):
        row[one.cause, one.components] = 1
    apart = jax.tree.map(lambda leaf: leaf.reshape(n_draws, -1, 1, *leaf.shape[3:]), racing)
    entry, lower, upper = (part / model.time_scale for part in (paths.entry, paths.start, upper))
    result, size = np.empty((3, len(paths), len(subrisks))), max(_VALUES_AT_ONCE // racing.shapes.size, 1)
    for exact in (True, False):
        chosen = np.flatnonzero((upper == lower) == exact)
        for rows in (chosen[top : top + size] for top in range(0, len(chosen), size)):
            design = model.terms.expanded(paths.design[rows]).matrix
            if exact:
                won = winning_shares(racing, design, entry[rows], lower[rows], causes[rows])
                won = won.transpose(0, 3, 1, 2)
            else:  # the incidences of a race in which each component is a cause
                ends = np.minimum(upper[rows, None], _EVER)
                won = race_curves(apart, design, ends, entry[rows], lower[rows]).cif.astype(np.float64)
                possible = (causes[rows, None] == np.arange(1, n_causes + 1)) | (causes[rows, None] <= 0)
                won = (won.reshape(n_draws, len(rows), n_causes, -1) + 1e-100) * possible[..., None]
            won = np.tensordot(won, members, axes=((2, 3), (1, 2)))
            won /= won.sum(axis=-1, keepdims=True)
            estimate = won[0] if point else won.mean(axis=0)
            result[:, rows] = banded(estimate, won[int(point) :] if len(draws) else None, level)
    return Band(*result)


def events_won(
    model: Predictor,
    subrisks: list[Subrisk],
    design: Design,
    outcomes: Outcomes,
    max_draws: int | None,
    most: int | None = None,
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At `most` so many rows with an event, their design, and the chance that each sub-risk won it."""
    rows = np.flatnonzero(outcomes.cause != CENSORED)
    if not len(rows):
        raise InputError("y has no events, so no subject stands for a sub-risk.")
    if most is not None and len(rows) > most:
        rows = np.sort(np.random.default_rng(seed).choice(rows, most, replace=False))
    kept = np.flatnonzero(np.isin(outcomes.subject, outcomes.subject[rows]))
    paths, last = _last_periods(design[kept], outcomes.take(kept))
    rows = kept[last]
    band = winners(model, subrisks, paths, outcomes.upper[rows], outcomes.cause[rows], 0.5, max_draws)
    return rows, model.terms.expanded(paths.design).matrix, band.estimate


def representatives(
    model: Predictor, subrisks: list[Subrisk], design: np.ndarray, chances: np.ndarray
) -> pd.DataFrame:
    """The mean of the rows under each sub-risk's chances, on the user's scale."""
    with np.errstate(invalid="ignore"):  # a cause may have no events
        means = chances.T @ design / chances.sum(axis=0)[:, None]
    shifts = {one.column: getattr(one, "shift", None) for one in model.terms.covariates}
    columns = {}
    for feature, values in zip(model.terms.features, means.T, strict=True):
        values = values * feature.scale + feature.centre
        logged = feature.kind == "log"
        columns[feature.column if logged else feature.name] = (
            np.exp(values) - shifts[feature.column] if logged else values
        )
    return pd.DataFrame(columns, index=_labels(model, subrisks))


def _last_periods(design: Design, outcomes: Outcomes) -> tuple[Paths, np.ndarray]:
    """Each subject's period after the last time at which it was event-free, and the row of that time."""
    order = np.lexsort((outcomes.entry, outcomes.used, outcomes.subject))
    last = order[np.diff(outcomes.subject[order], append=-1) != 0]
    kept = np.union1d(np.flatnonzero(outcomes.used), last)
    periods = Periods(outcomes.entry[kept], outcomes.subject[kept])
    return Paths.of(design[kept], periods, outcomes.time[last]), last
