"""A model against the true risks of a simulated cohort: 10,000 rows, 90% censored, skewed laboratory values.

The truth is not a racing model. Cause 1 has a Weibull hazard and cause 2 a Gompertz hazard, each proportional
in age, sex and the logarithms of log-normal laboratory values. Errors are in percentage points, on new rows.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from experiments.benchmarks.cross_validation import add_model_arguments, chosen_model, without_covariates
from experiments.common import parser, print_table
from experiments.peers import cause_specific_cox

HORIZONS = np.array([2.0, 5.0, 8.0])
_LABORATORY = ["crp", "bilirubin", "creatinine", "ferritin"]


def covariates(rng: np.random.Generator, n_rows: int) -> pd.DataFrame:
    """Age, sex and four laboratory values, of which ferritin has no effect."""
    values = rng.lognormal([0.7, 2.3, 4.3, 4.5], [1.2, 0.7, 0.35, 1.0], (n_rows, len(_LABORATORY)))
    people = {"age": rng.normal(60, 10, n_rows), "sex": rng.choice(["female", "male"], n_rows)}
    return pd.DataFrame(values, columns=_LABORATORY).assign(**people)


def multipliers(X: pd.DataFrame) -> np.ndarray:
    """What multiplies each cause's baseline hazard, with axes (causes, rows)."""
    crp, bilirubin, creatinine = (np.log(X[_LABORATORY[:3]].to_numpy()) - [0.7, 2.3, 4.3]).T
    age, male = X["age"].to_numpy() - 60, (X["sex"] == "male").to_numpy()
    return np.exp([0.4 * crp + 0.9 * bilirubin + 0.01 * age, 0.08 * age + 0.4 * male + 1.2 * creatinine])


def simulate(rng: np.random.Generator, X: pd.DataFrame) -> pd.DataFrame:
    """Outcomes, by inverting the cumulative hazards of `true_risks`, with 3 to 10 years of follow-up."""
    first, second = rng.exponential(1 / multipliers(X))
    latent = np.array([rng.uniform(3, 10, len(X)), (first / 0.009) ** 1.25, np.log1p(second / 0.03) / 0.1])
    return pd.DataFrame({"time": latent.min(axis=0), "event": latent.argmin(axis=0)})


def true_risks(X: pd.DataFrame) -> np.ndarray:
    """Incidences at `HORIZONS`, with axes (rows, causes, horizons), summed over steps of 0.01 years."""
    grid = np.linspace(0, 8, 801)
    cumulative = multipliers(X).T[..., None] * np.array([0.009 * grid**0.8, 0.03 * np.expm1(0.1 * grid)])
    gains, survival = np.diff(cumulative), np.exp(-cumulative.sum(axis=1, keepdims=True))
    incidence = np.cumsum(-np.diff(survival) * gains / gains.sum(axis=1, keepdims=True), axis=2)
    return incidence[..., np.rint(100 * HORIZONS).astype(int) - 1]


def main(argv: Sequence[str] | None = None) -> None:
    """Print each method's distance from the true risks, and the coverage of the model's bands."""
    arguments = parser(__doc__)
    add_model_arguments(arguments)
    arguments.add_argument("--seed", type=int, default=0, help="the seed of the simulated cohort")
    options = arguments.parse_args(argv)
    rng = np.random.default_rng(options.seed)
    X, new = (
        covariates(rng, 500 if options.quick else 10_000),
        covariates(rng, 100 if options.quick else 2000),
    )
    y, truth = simulate(rng, X), true_risks(new)

    model = chosen_model(options).fit(X, y)
    bands = model.predict_curves(new, HORIZONS)
    estimate, lower, upper = (
        bands[name].to_numpy().reshape(truth.shape) for name in ("cif", "lower", "upper")
    )
    risks = {options.model: estimate, "Aalen-Johansen": without_covariates(X, y, new, HORIZONS)[:, 1:]}
    if not options.quick:
        logged, new_logged = (rows.assign(**np.log(rows[_LABORATORY])) for rows in (X, new))
        risks["Cox, values as given"] = cause_specific_cox(X, y, new, HORIZONS)[:, 1:]
        risks["Cox, the true terms"] = cause_specific_cox(logged, y, new_logged, HORIZONS)[:, 1:]
    errors = {method: 100 * (risk - truth) for method, risk in risks.items()}
    print_table(
        pd.DataFrame(
            {
                "method": method,
                "bias": error.mean(),
                "mean error": np.abs(error).mean(),
                "RMS": np.mean(error**2) ** 0.5,
            }
            for method, error in errors.items()
        )
    )
    print(f"Censored: {np.mean(y['event'] == 0):.1%}. Mean true risk: {truth.mean():.1%}.")
    print(f"The 95% bands hold {np.mean((lower <= truth) & (truth <= upper)):.1%} of the true risks.")
    print({key: model.diagnostics_.get(key) for key in ("converged", "max_rhat", "min_ess")})


if __name__ == "__main__":
    main()
