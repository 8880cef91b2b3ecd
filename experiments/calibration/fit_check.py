"""How often the checks warn: of a clean table, and of a Weibull regression that is right or wrong."""

import time
from collections.abc import Callable

import numpy as np
import pandas as pd

from experiments.common import parser, print_table
from gp import WeibullHazards
from riskrace.data import load_dataset
from riskrace.data.outcomes.resolution import as_intervals
from riskrace.data.outcomes.validation import validate_outcomes
from riskrace.data.pairs import read_pair
from riskrace.estimator.model import computing
from riskrace.notices import collect_notices
from riskrace.quantities.fit_check import check_fit

Cohort = tuple[pd.DataFrame, pd.DataFrame]


def weibull(rng: np.random.Generator, rows: int, curved: float = 0.0) -> Cohort:
    """Two Weibull causes with proportional hazards, and uniform censoring. `curved` bends one effect."""
    X = pd.DataFrame({"x": rng.normal(size=rows), "z": rng.integers(2, size=rows)})
    rates = np.exp([0.7 * X["x"] + curved * (np.abs(X["x"]) - 0.8), 0.5 * X["z"] - 0.3 * X["x"] - 0.7])
    latent = 5 * (rng.exponential(size=(2, rows)) / rates) ** np.array([[1 / 1.5], [1 / 0.8]])
    end, first = rng.uniform(1, 10, rows), latent.min(axis=0)
    return X, pd.DataFrame({"time": np.minimum(first, end), "event": (first < end) * (1 + latent.argmin(0))})


def delayed(rng: np.random.Generator, rows: int) -> Cohort:
    """Subjects are seen only if they are event-free at a random entry."""
    X, y = weibull(rng, 3 * rows)
    y["entry"] = rng.uniform(0, 3, len(y))
    kept = np.flatnonzero(y["entry"] < y["time"])[:rows]
    return X.iloc[kept], y.iloc[kept]


def whole_years(rng: np.random.Generator, rows: int) -> Cohort:
    """Events are found at yearly visits."""
    X, y = weibull(rng, rows)
    end = rng.integers(1, 8, rows)
    event = np.where(y["time"] <= end, y["event"], 0)
    seen = np.where(event > 0, np.ceil(y["time"]), np.minimum(end, np.floor(y["time"])))
    return X, pd.DataFrame({"time": seen, "event": event})


def plateau(rng: np.random.Generator, rows: int) -> Cohort:
    """Half of the subjects never have the event, and follow-up goes on long after the others have."""
    X = pd.DataFrame({"x": rng.normal(size=rows)})
    latent = np.where(rng.random(rows) < 0.5, np.inf, 12 * rng.weibull(1.5, rows) * np.exp(-0.2 * X["x"]))
    end = rng.uniform(24, 120, rows)
    return X, pd.DataFrame({"time": np.minimum(latent, end), "event": (latent < end).astype(int)})


DESIGNS: dict[str, tuple[Callable[[np.random.Generator, int], Cohort], int]] = {
    "right model, 100 rows": (weibull, 100),
    "right model, 600 rows": (weibull, 600),
    "right model, 5,000 rows": (weibull, 5000),
    "right model, delayed entry, 600 rows": (delayed, 600),
    "right model, whole years, 600 rows": (whole_years, 600),
    "a plateau, 200 rows": (plateau, 200),
    "a plateau, 600 rows": (plateau, 600),
    "a V-shaped effect, 600 rows": (lambda rng, rows: weibull(rng, rows, curved=1.5), 600),
}


def fit_verdicts(replicates: int) -> pd.DataFrame:
    """The share of fits with the warning `poor_fit`, and the time of a check that has been compiled."""
    lines = []
    for name, (simulate, rows) in DESIGNS.items():
        warned = 0
        for seed in range(replicates):
            X, y = simulate(np.random.default_rng(seed), rows)
            model = WeibullHazards(draws=2).fit(X, y)
            warned += model.diagnostics_["fit_check"]["verdict"] == "poor"
        with computing(model):
            cohort, started = (
                model.predictor_.cohort(model.terms_.design(X), as_intervals(validate_outcomes(y))),
                time.process_time(),
            )
            check_fit(model.predictor_, cohort, model.alternative)
        lines.append((name, replicates, warned, round(1000 * (time.process_time() - started))))
    return pd.DataFrame(lines, columns=["design", "replicates", "warned", "CPU ms of a check"])


def layout_alarms(replicates: int) -> pd.DataFrame:
    """Warnings about clean tables: random subsets of the bundled cohorts, which have no fault to find."""
    lines = []
    for name in ("melanoma", "mgus2", "pbcseq"):
        X, y = load_dataset(name)
        subjects = y.get("id", y.index.to_series())
        for size in (30, 100):
            warned = 0
            for seed in range(replicates):
                chosen = subjects.isin(
                    np.random.default_rng(seed).choice(subjects.unique(), size, replace=False)
                )
                with collect_notices() as notices:
                    read_pair(X[chosen], y[chosen])
                warned += any(notice.level == "warning" for notice in notices)
            lines.append((name, size, replicates, warned))
    return pd.DataFrame(lines, columns=["cohort", "subjects", "subsets", "warned"])


def main(argv: list[str] | None = None) -> None:
    replicates = 2 if parser(__doc__).parse_args(argv).quick else 100
    with collect_notices():
        print_table(layout_alarms(replicates))
        print_table(fit_verdicts(replicates))


if __name__ == "__main__":
    main()
