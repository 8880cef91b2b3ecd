"""Cox and Fine-Gray on a large cohort, beside lifelines and comprisk where those are installed.

The cohort has ten covariates, two causes, a third censored, and no ties. riskrace's time is the whole of
``fit``: both causes, with their variances, tests of proportional hazards, bands and the check of the fit.
A peer fits the first cause alone, so the ratio is of the seconds for a cause.
comprisk is compiled on a small cohort first.
"""

import time
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from experiments.common import parser, print_table
from riskrace.baselines import CauseSpecificCox, FineGray

#: Fits a cohort, and returns the first cause's coefficients.
Fitter = Callable[[pd.DataFrame, pd.DataFrame], np.ndarray]


def cohort(rows: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Seven normal covariates and three indicators, which act on both causes."""
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=(rows, 7)), rng.random((rows, 3)) < 0.3])
    effects = np.linspace(-0.5, 0.5, 10)
    times = rng.exponential(size=(3, rows)) / [
        np.ones(rows),
        np.exp(X @ effects),
        np.exp(X @ effects[::-1] / 2),
    ]
    return pd.DataFrame(X).add_prefix("x"), pd.DataFrame(
        {"time": times.min(axis=0), "event": times.argmin(axis=0)}
    )


def _lifelines(X: pd.DataFrame, y: pd.DataFrame) -> np.ndarray:
    from lifelines import CoxPHFitter

    table = X.assign(time=y["time"], event=y["event"] == 1)
    return np.asarray(CoxPHFitter().fit(table, "time", "event").params_)


def _comprisk(name: str, **settings: bool) -> Fitter:
    def fit(X: pd.DataFrame, y: pd.DataFrame) -> np.ndarray:
        import comprisk

        model = getattr(comprisk, name)(**settings)
        return np.asarray(
            model.fit(X.to_numpy(), time=y["time"].to_numpy(), event=y["event"].to_numpy()).coef_
        )

    return fit


FITTERS: dict[tuple[str, str], Fitter] = {
    ("Cox", "riskrace"): lambda X, y: CauseSpecificCox().fit(X, y).summary()["mean"].to_numpy()[:10],
    ("Cox", "comprisk"): _comprisk("CauseSpecificCox"),
    ("Cox", "lifelines"): _lifelines,
    ("Fine-Gray", "riskrace"): lambda X, y: FineGray().fit(X, y).summary()["mean"].to_numpy()[:10],
    ("Fine-Gray", "comprisk"): _comprisk("FineGrayRegression", robust_se=True),
}


def main(argv: Sequence[str] | None = None) -> None:
    """Print each fit's seconds, and set those and its coefficients against riskrace's."""
    options = parser(__doc__)
    options.add_argument("--rows", type=int, default=1_000_000)
    options.add_argument("--skip", nargs="*", default=[], help="peers to leave out")
    arguments = options.parse_args(argv)
    small, large = cohort(500), cohort(2000 if arguments.quick else arguments.rows)
    lines = []
    ours: dict[str, Any] = {}
    for (model, library), fit in FITTERS.items():
        if library not in arguments.skip and find_spec(library):
            fit(*small)
            started = time.perf_counter()
            coefficients, seconds = fit(*large), time.perf_counter() - started
            own, own_seconds = ours.setdefault(model, (coefficients, seconds))
            causes = 2 if library == "riskrace" else 1
            ratio = seconds / causes / (own_seconds / 2)
            lines.append((model, library, causes, seconds, ratio, np.abs(coefficients - own).max()))
    print_table(
        pd.DataFrame(lines, columns=["model", "library", "causes", "seconds", "over riskrace", "largest gap"])
    )


if __name__ == "__main__":
    main()
