"""How often each kind of 95% interval holds the truth, and how often it misses on its worse side.

The first cause has a Weibull hazard that is proportional in a normal ``x`` and in a treatment, which ``x``
confounds. A second cause competes. For Fine and Gray, the first cause has proportional subdistribution
hazards instead. Intervals that are left empty are counted apart.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from experiments.common import parser, print_table
from riskrace.data.pairs import read_pair
from riskrace.errors import InputError
from riskrace.estimator.fitting import fit_table
from riskrace.estimator.registry import build_model
from riskrace.notices import collect_notices

LOG_RATIOS, SHAPE, OTHER = {"x": 0.7, "treated": -0.4}, 1.3, 0.6
TIMES, END, SHARE = np.array([0.7, 1.4]), 2.0, 0.3
SUBJECTS = pd.DataFrame({"x": [-0.5, 0.0, 0.5, 1.0], "treated": [0, 1, 0, 1]})
MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    **{name: (name, {}) for name in ("cox", "fine_gray", "weibull", "aalen_johansen", "wdr", "stack")},
    "map": ("wdr", {"inference": "map", "laplace": True}),
}


class Case(NamedTuple):
    """A kind of cohort.

    Those who are `weighted` were sampled by their outcome and by ``x``. A cluster shares its treatment, and
    the ranks of its times correlate. With `gaps`, ``x`` is missing more often after an event and if treated.
    """

    rows: int
    rate: float = 0.4
    idle: int = 0
    weighted: bool = False
    clusters: int = 0
    gaps: bool = False


CASES = {
    "15 events": Case(100, 0.11),
    "100 events": Case(300),
    "30 idle": Case(400, 0.05, idle=30),
    "weights": Case(1000, 0.1, weighted=True),
    "8 clusters": Case(320, clusters=8),
    "40 clusters": Case(400, clusters=40),
    "gaps": Case(1000, gaps=True),
}


def _ratios(X: pd.DataFrame) -> np.ndarray:
    return np.exp(sum(slope * X[name].to_numpy(float) for name, slope in LOG_RATIOS.items()))


def true_risks(case: Case, X: pd.DataFrame, fine_gray: bool) -> np.ndarray:
    """The risk of the first cause, with axes (rows, times)."""
    ratios, base = _ratios(X)[:, None], case.rate * TIMES**SHAPE
    if fine_gray:
        return 1 - (1 + np.expm1(-base * (1 + OTHER)) / (1 + OTHER)) ** ratios
    return ratios / (ratios + OTHER) * -np.expm1(-base * (ratios + OTHER))


def covariates(case: Case, rng: np.random.Generator, rows: int) -> pd.DataFrame:
    """Rows of ``x``, ``treated`` and the idle columns."""
    X = pd.DataFrame(rng.normal(size=(rows, case.idle))).add_prefix("idle").assign(x=rng.normal(size=rows))
    treated = np.arange(rows) % case.clusters % 2 if case.clusters else rng.random(rows) < expit(X["x"])
    return X.assign(treated=np.asarray(treated, int))


def simulate(case: Case, seed: int, fine_gray: bool = False) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The covariates and the outcomes of a cohort."""
    rng, n = np.random.default_rng(seed), case.rows
    ratios, cluster = _ratios(X := covariates(case, rng, n)), np.arange(n) % (case.clusters or n)
    wait, pick = ndtr(0.4 * rng.normal(size=n)[cluster] + 0.84**0.5 * rng.normal(size=n)), rng.random(n)
    first, spent = pick < ratios / (ratios + OTHER), -np.log1p(-wait) / (ratios + OTHER)
    if fine_gray:
        ever = 1 - (OTHER / (1 + OTHER)) ** ratios
        first = pick < ever
        spent = -np.log1p(-np.where(first, (1 - (1 - wait * ever) ** (1 / ratios)) * (1 + OTHER), wait))
        spent /= 1 + OTHER
    time, lost = (spent / case.rate) ** (1 / SHAPE), np.minimum(rng.exponential(5, n), END)
    y = pd.DataFrame({"time": np.minimum(time, lost), "event": np.where(time < lost, 2 - first, 0)})
    if case.clusters:
        y["cluster"] = cluster
    if case.gaps:
        X["x"] = X["x"].mask(rng.random(n) < expit(-1.9 + 1.2 * (y["event"] == 1) + X["treated"]))
    if case.weighted:
        chance = np.where(y["event"] > 0, 0.8, 0.3) * np.where(X["x"] > 0, 0.5, 1)
        kept = rng.random(n) < chance
        X, y = X[kept], y.assign(weight=1 / chance)[kept]
    return X, y


def misses(model: str, case: Case, seed: int) -> dict[str, np.ndarray]:
    """For each interval of one fit: -1 if it lies below the truth, 1 if above, 0 if around, NaN if empty."""
    name, settings = MODELS[model]
    fine_gray, fitted = name == "fine_gray", build_model(name, **settings, causes=[1, 2], random_state=seed)
    X, y = simulate(case, seed, fine_gray)
    fit_table(fitted, read_pair(X, y, causes=[1, 2]), check=False)
    everyone = covariates(case, np.random.default_rng(10**6), 20_000 if fitted.nonparametric else 64)
    rows = everyone if case.idle == 0 or fitted.nonparametric else X
    subjects = everyone[: len(SUBJECTS)].assign(**SUBJECTS)

    def sides(table: pd.DataFrame, truth: Any) -> np.ndarray:
        lower, upper = (
            (table.query("cause == 1") if "cause" in table else table)[["lower", "upper"]].to_numpy().T
        )
        return np.where(np.isnan(lower), np.nan, 1.0 * (lower > np.ravel(truth)) - (upper < np.ravel(truth)))

    def risks(rows: pd.DataFrame) -> np.ndarray:
        return true_risks(case, rows, fine_gray)

    options = {"times": TIMES, "max_draws": 400}
    curves = fitted.predict_mean_curves(rows[:1] if fitted.nonparametric else rows, **options)
    found = {"mean risk": sides(curves, risks(rows).mean(axis=0))}
    if fitted.nonparametric:
        return found
    gap = (risks(rows.assign(treated=1)) - risks(rows.assign(treated=0))).mean(axis=0)
    found["difference"] = sides(fitted.predict_contrast(rows, "treated", 1, 0, **options), gap)
    found["risk"] = sides(fitted.predict_curves(subjects, **options), risks(subjects))
    if not fine_gray:
        share = min(SHARE, case.rate)
        time = (-np.log1p(-share) / case.rate / (_ratios(subjects) + OTHER)) ** (1 / SHAPE)
        found["quantile"] = sides(fitted.predict_quantiles(subjects, share, max_draws=400), time)
    if fitted.predictor_.coefficients() is not None:
        table = fitted.summary().set_index("name")
        for column, slope in LOG_RATIOS.items():
            own = table.filter(regex=rf"^(beta|log_hazard_ratio)\[1, {column}\]", axis=0)
            found[f"ratio, {column}"] = sides(own, slope)
    return found


def coverage(model: str, case: str, replicates: int) -> dict[str, Any]:
    """One line of the table: for each kind, the coverage in percent and, in brackets, the worse side."""
    with collect_notices():
        found = [misses(model, CASES[case], seed) for seed in range(replicates)]
    line: dict[str, Any] = {"model": model, "case": case}
    for kind in found[0]:
        known = (every := np.concatenate([one[kind] for one in found]))[~np.isnan(every)]
        line[kind] = (
            f"{100 * np.mean(known == 0):.1f} ({100 * max(np.mean(known > 0), np.mean(known < 0)):.1f})"
        )
        line["empty, %"] = max(line.pop("empty, %", 0), 100 * np.isnan(every).mean())
    return line


def main(argv: Sequence[str] | None = None) -> None:
    """Print a table for each model. A case that a model refuses is left out."""
    arguments = parser(__doc__)
    arguments.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS)[:4])
    arguments.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    arguments.add_argument("--replicates", type=int, default=400)
    options = arguments.parse_args(argv)
    for model in options.models:
        lines = []
        for case in options.cases:
            with suppress(InputError):
                lines.append(coverage(model, case, 2 if options.quick else options.replicates))
        print_table(pd.DataFrame(lines))


if __name__ == "__main__":
    main()
