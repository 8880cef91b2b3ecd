"""How often the 95% bands of each family hold the true cumulative incidence.

Every model is fitted to the same cohorts: two causes, a normal and a binary covariate, dropout and an end of
follow-up, with or without delayed entry. Each fit is scored for 16 new subjects at four times, from time 0.
So are the differences between two values of a covariate, for those subjects together.
The replicates are those of `riskrace.study.run_study`, but ordinary fits, so that chains run until they
converge and the two truths share their compilations.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from experiments.common import parser, print_table
from riskrace.data.pairs import read_pair
from riskrace.data.simulated import Scenario, load_scenario
from riskrace.estimator.fitting import fit_table
from riskrace.estimator.registry import build_model
from riskrace.notices import collect_notices

TRUTHS = {
    "weibull": [
        {"law": "weibull", "shape": 1.5, "rate": "0.6 * exp(0.5 * x - 0.4 * treated)"},
        {"law": "weibull", "shape": 0.9, "rate": "0.35 * exp(-0.4 * x + 0.3 * treated)"},
    ],
    "lognormal": [
        {"law": "lognormal", "sd": 0.7, "mean": "0.1 - 0.35 * x + 0.3 * treated"},
        {"law": "lognormal", "sd": 1.2, "mean": "0.6 + 0.4 * x - 0.3 * treated"},
    ],
    "peaked": [
        {"law": "weibull", "shape": 1.2, "rate": "0.9 * exp(-0.6 * x**2 - 0.4 * treated)"},
        {"law": "weibull", "shape": 0.9, "rate": "0.35 * exp(0.3 * treated)"},
    ],
    "levelling": [
        {"law": "weibull", "shape": 1.2, "rate": "0.5 * exp(tanh(1.5 * x) - 0.4 * treated)"},
        {"law": "weibull", "shape": 0.9, "rate": "0.35 * exp(0.3 * treated)"},
    ],
    "wear": [
        {"law": "weibull", "shape": 3.3, "rate": "0.02 * exp(0.5 * x - 0.4 * treated)"},
        {"law": "weibull", "shape": 2.5, "rate": "0.02 * exp(0.3 * treated)"},
    ],
}
#: Bundled scenarios, which have their own covariates, follow-up and times.
SCENARIOS = ("wdr1", "wdr2", "wdr4")
TIMES = [0.25, 0.5, 1.0, 1.5]
#: With two covariates, more inducing points only cost time.
_POINTS = {"inducing": 24}
MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "gp": ("gp", _POINTS),
    "gp_normal": ("gp", {**_POINTS, "noise": "normal"}),
    "gp_hazard": ("gp_hazard", _POINTS),
    "hcrm": ("hcrm", {}),
    "wdr": ("wdr", {}),
}


def coverage(model: str, truth: str, delayed: bool, rows: int, replicates: int) -> dict[str, Any]:
    """One line of the table. The error of the coverage is that of a mean of replicates."""
    follow_up = {"end": 2, "dropout": 0.1, **({"entry": [0, 0.6]} if delayed else {})}
    covariates = {"x": "normal(0, 1)", "treated": "bernoulli(0.5)"}
    if truth in SCENARIOS:
        times = (scenario := load_scenario(truth)).times
    else:
        causes: Any = TRUTHS[truth]
        scenario, times = Scenario(covariates=covariates, causes=causes, follow_up=follow_up), TIMES  # type: ignore[arg-type, assignment]
    subjects, (name, settings) = scenario.simulate(16, seed=10**6)[0], MODELS[model]
    true = scenario.true_cumulative_incidence(subjects, times)[:, 1:].ravel()
    sides = {column: (1, 0) if column == "treated" else (0.7, -0.3) for column in list(subjects)[:10]}
    differences = np.concatenate(
        [
            np.subtract(
                *(
                    scenario.true_cumulative_incidence(subjects.assign(**{column: value}), times)
                    for value in values
                )
            )[:, 1:]
            .mean(axis=0)
            .ravel()
            for column, values in sides.items()
        ]
    )
    scores = []
    for seed in range(replicates):
        with collect_notices():
            fitted = build_model(name, **settings, random_state=seed)
            fit_table(fitted, read_pair(*scenario.simulate(rows, seed=seed)), check=False)
            estimate, lower, upper = (
                fitted.predict_curves(subjects, times)[["cif", "lower", "upper"]].to_numpy().T
            )
            contrasts = pd.concat(
                [
                    fitted.predict_contrast(subjects, column, *values, times, max_draws=400)
                    for column, values in sides.items()
                ]
            )
        low, high = contrasts[["lower", "upper"]].to_numpy().T
        held = (lower <= true) & (true <= upper)
        scores.append(
            [
                100 * held.mean(),
                100 * np.mean((low <= differences) & (differences <= high)),
                (upper - lower).mean(),
                np.mean((estimate - true) ** 2),
                fitted.diagnostics_["converged"],
            ]
        )
    held, differing, width, squared, converged = np.array(scores).T
    return {
        **{"model": model, "truth": truth, "entry": "delayed" if delayed else "at 0", "rows": rows},
        **{"coverage, %": held.mean(), "its error": held.std(ddof=1) / np.sqrt(replicates)},
        **{
            "of differences, %": differing.mean(),
            "width": width.mean(),
            "RMSE": np.sqrt(squared.mean()),
            "converged": f"{converged.sum():.0f} of {replicates}",
        },
    }


def main(argv: Sequence[str] | None = None) -> None:
    """Print a table for each model."""
    arguments = parser(__doc__)
    arguments.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    arguments.add_argument("--truths", nargs="+", choices=[*TRUTHS, *SCENARIOS], default=list(TRUTHS)[:2])
    arguments.add_argument("--entries", nargs="+", choices=["zero", "delayed"], default=["zero", "delayed"])
    arguments.add_argument("--rows", nargs="+", type=int, default=[400, 4000])
    arguments.add_argument("--replicates", type=int, default=20)
    options = arguments.parse_args(argv)
    rows, replicates = ([60], 2) if options.quick else (options.rows, options.replicates)
    for model in options.models:
        cases = itertools.product(options.truths, [one == "delayed" for one in options.entries], rows)
        print_table(pd.DataFrame([coverage(model, *case, replicates) for case in cases]))  # type: ignore[call-arg]


if __name__ == "__main__":
    main()
