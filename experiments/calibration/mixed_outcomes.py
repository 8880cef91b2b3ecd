"""Bias and coverage of delegate racing on simulated cohorts that mix every kind of incomplete outcome.

Two Weibull causes, one with a falling hazard and one with a rising one, depend on two normal covariates. Each
with its own chance, a subject enters late, has its covariates measured again, is seen at visits only, has its
cause hidden, or is followed without end and has its time hidden. The true incidences come from quadrature.
"""

from collections.abc import Callable, Sequence
from typing import cast

import jax
import numpy as np
import pandas as pd
from scipy.integrate import quad

from experiments.common import parser, print_table
from racing import DelegateRacing
from riskrace.cohort import Cohort, bucket
from riskrace.data.outcomes.validation import validate_outcomes
from riskrace.notices import collect_notices
from riskrace.runtime.devices import compute, make_key

SUBJECTS = 300
SHAPES = np.array([0.8, 1.6])
COEFFICIENTS = np.array([[-1.2, 0.6, 0.0], [-1.4, -0.3, 0.5]])
UPDATE, VISITS = 0.7, 0.5
PROBES, TIMES = np.array([[0.0, 0.0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1]]), np.array([0.5, 1.0, 2.0])


def rates(x: np.ndarray) -> np.ndarray:
    """Each cause's cumulative hazard is this times t to the power of its shape."""
    return np.exp(COEFFICIENTS @ np.r_[1, x])


def true_incidence(x: np.ndarray, cause: int, time: float) -> float:
    """For covariates that stay as they are from time 0."""
    rate, shape = rates(x), SHAPES[cause]
    return quad(lambda t: rate[cause] * shape * t ** (shape - 1) * np.exp(-rate @ t**SHAPES), 0, time)[0]


def simulate(rng: np.random.Generator) -> pd.DataFrame:
    """One table, in the form that a user would give."""
    rows = []
    for subject in range(SUBJECTS):
        late, updated, visited, uncaused, untimed = rng.random(5) < [0.3, 0.3, 0.3, 0.2, 0.1]
        entry, end = late * rng.uniform(0, 0.5), np.inf if untimed else rng.uniform(1, 4)
        for stop in (UPDATE, end) if updated else (end,):
            x = rng.normal(size=2)
            latent = (entry**SHAPES + rng.exponential(1 / rates(x))) ** (1 / SHAPES)
            time, upper, cause = latent.min(), np.nan, latent.argmin() + 1.0
            if time > stop:
                rows.append((subject, entry, stop, upper, 0.0, *x))
                entry = stop
                continue
            if np.isinf(stop):
                time = np.nan
            elif visited:
                visit = time // VISITS * VISITS
                time, upper = max(visit, entry), min(visit + VISITS, stop)
            rows.append((subject, entry, time, upper, np.nan if uncaused and not untimed else cause, *x))
            break
    return pd.DataFrame(rows, columns=["id", "entry", "time", "upper", "event", "x1", "x2"])


def cohort_of(table: pd.DataFrame) -> Cohort:
    """The covariates are standard and the times near 1 already, so nothing is scaled."""
    with collect_notices():
        y = validate_outcomes(table)
    design = table[["x1", "x2"]].to_numpy()
    return Cohort.of(
        design, y.time, y.cause, 2, entry=y.entry, upper=y.upper, subject=y.subject, kinds=y.kinds
    )


def main(argv: Sequence[str] | None = None) -> None:
    """Print the scores for each cause, over six subjects and three times."""
    replicates = 3 if parser(__doc__).parse_args(argv).quick else 100
    model, rng = DelegateRacing(warmup=300, draws=300, thin=3, chains=1), np.random.default_rng(0)
    truth = np.array([[[true_incidence(x, cause, t) for t in TIMES] for cause in (0, 1)] for x in PROBES])
    with compute("cpu", "float32"):
        cohorts = [cohort_of(simulate(rng)) for _ in range(replicates)]
        size, fit = (
            bucket(max(cohort.n_rows for cohort in cohorts)),
            jax.jit(cast(Callable, model.pure_fit())),
        )
        fits = [fit(one.padded(size), make_key(seed), PROBES, TIMES) for seed, one in enumerate(cohorts)]
        draws = np.array([one.draws.cif for one in fits], float)
    errors = draws.mean(axis=1) - truth
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=1)
    coverage = ((lower <= truth) & (truth <= upper)).mean(axis=(1, 3))
    scores = {
        "cause": [1, 2],
        "mean true risk": truth.mean(axis=(0, 2)),
        "largest bias": np.abs(errors.mean(axis=0)).max(axis=(0, 2)),
        "RMSE": np.sqrt(np.square(errors).mean(axis=(0, 1, 3))),
        "band width": (upper - lower).mean(axis=(0, 1, 3)),
        "coverage": coverage.mean(axis=0),
        "its standard error": coverage.std(axis=0, ddof=1) / np.sqrt(replicates),
    }
    print_table(pd.DataFrame(scores))
    print(f"{sum(not one.ok for one in fits)} of {replicates} fits failed.")


if __name__ == "__main__":
    main()
