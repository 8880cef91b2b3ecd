"""The coverage of treatment effects and of forecasts, and what the correction for optimism leaves."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from experiments.common import best_time, parser, print_table
from gp import WeibullHazards
from riskrace.analysis import treatment_effects
from riskrace.baselines import CauseSpecificCox
from riskrace.comparison.optimism import cohort_risks, corrected
from riskrace.data.pairs import read_pair
from riskrace.metrics import auc, calibration_curve, validate
from riskrace.notices import collect_notices
from riskrace.runtime.checkpoint import NO_CHECKPOINTS


def trial(rng: np.random.Generator, rows: int, wrong: str) -> tuple[pd.DataFrame, dict[str, Any], float]:
    """A cohort whose outcome or treatment follows a square that no model has; and the true effect."""
    a, b = rng.uniform(-1.7, 1.7, rows + 100_000), rng.integers(2, size=rows + 100_000)
    rates = np.exp(-1 + 0.5 * a + 0.4 * b + (a**2 - 1) * (wrong == "outcome"))[:, None] * [1, 0.5]
    truth = np.diff((rates / (rates + 0.2) * -np.expm1(-2 * (rates + 0.2)))[rows:].mean(axis=0)).item()
    a, b = a[:rows], b[:rows]
    arm = 1 * (rng.random(rows) < expit(0.9 * a - 0.5 * b - 0.6 + 0.7 * (a**2 - 1) * (wrong == "treatment")))
    times = rng.exponential(
        1 / np.c_[0.15 * np.exp(0.5 * a), rates[np.arange(rows), arm], np.full(rows, 0.2)]
    )
    return (
        pd.DataFrame({"arm": arm, "a": a, "b": b}),
        {"time": times.min(axis=1), "event": times.argmin(axis=1)},
        truth,
    )


def treatments(cohorts: int, wrong: str) -> pd.DataFrame:
    lines = []
    for seed in range(cohorts):
        X, y, truth = trial(np.random.default_rng(seed), 600, wrong)
        table = treatment_effects(CauseSpecificCox().fit(X, y), X, y, "arm", [2])
        table = table.query("measure == 'risk_difference' and cause == 1")
        lines.append(
            table.assign(
                bias=table["estimate"] - truth, coverage=(table["lower"] < truth) & (truth < table["upper"])
            )
        )
    return 100 * pd.concat(lines).groupby("method", sort=False)[["bias", "coverage"]].mean()


def fleets(count: int, units: int, model: Any) -> Iterator[bool]:
    """Whether the interval for the next year's failures held them, in fleets of mixed age with two modes."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        X, age = pd.DataFrame({"load": rng.normal(size=units)}), rng.uniform(6, 48, units)
        lives = rng.weibull([2.5, 0.9], (units, 2)) * [90, 500] * np.exp(-0.3 * X.to_numpy())
        life, running = lives.min(axis=1), (lives.min(axis=1) > age) & (age < 35)
        model.fit(X, {"time": np.minimum(life, age), "event": (life <= age) * (1 + lives.argmin(axis=1))})
        line = model.forecast(X[running], age[running], [12]).iloc[-1]
        yield line["lower"] <= (life <= age + 12)[running].sum() <= line["upper"]


def optimism(cohorts: int, resamples: int) -> pd.DataFrame:
    """The AUC of Cox's model with 12 covariates in 150 subjects, less that on 5,000 new ones."""
    lines, times = [], np.array([1.0])
    for seed in range(cohorts):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame(rng.normal(size=(5150, 12))).add_prefix("x")
        both: Any = rng.exponential(np.c_[np.full(len(X), 3), 2 * np.exp(-0.6 * X["x0"] - 0.4 * X["x1"])])
        y = pd.DataFrame({"time": both.min(axis=1), "event": both.argmin(axis=1)})
        model, table = CauseSpecificCox(draws=0).fit(X[:150], y[:150]), read_pair(X[:150], y[:150])
        given = table.outcomes, cohort_risks(model, table, times, None), times
        found = {"validation": validate(*given), "calibration": calibration_curve(*given)}
        line = corrected(model, table, times, found, resamples, NO_CHECKPOINTS)["validation"].iloc[0]
        lines.append(
            line[["apparent", "value"]].to_numpy(float)
            - auc(y[150:], model.predict(X[150:], times), times).item()
        )
    return (
        pd.DataFrame(lines, columns=["apparent", "corrected"]).agg(["mean", "sem"]).rename_axis("excess AUC")
    )


def main(argv: list[str] | None = None) -> None:
    quick = parser(__doc__).parse_args(argv).quick
    count = 3 if quick else 400
    with collect_notices():
        found = {wrong: treatments(count, wrong) for wrong in ("neither", "outcome", "treatment")}
        print_table(pd.concat(found, names=["wrong model"]))
        models = {"cox": CauseSpecificCox(), "weibull": WeibullHazards()}
        covered = {
            (name, units): 100 * np.mean(list(fleets(count, units, models[name])))
            for name in models
            for units in (400, 2000)
        }
        print_table(
            pd.Series(covered, name="coverage of forecasts").rename_axis(["model", "units"]).to_frame()
        )
        print_table(optimism(2 if quick else 40, 3 if quick else 30))
        seconds = {}
        for rows in (500, 1000) if quick else (10_000, 100_000):
            X, y, _ = trial(np.random.default_rng(0), rows, "neither")
            model = CauseSpecificCox().fit(X, y)
            seconds[rows] = best_time(lambda: len(treatment_effects(model, X, y, "arm", [2])), 1)  # noqa: B023
        print_table(pd.Series(seconds, name="seconds for all four methods").rename_axis("rows").to_frame())


if __name__ == "__main__":
    main()
