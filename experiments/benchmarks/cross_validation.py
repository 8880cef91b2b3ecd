"""Five-fold cross-validated IPA of a model on public cohorts, beside its peers.

Each row is predicted from the other four folds, at the quartiles of the event times. The pooled predictions
are scored once. IPA is the percentage by which the Brier score, summed over causes and horizons, falls below
that of Aalen-Johansen. On bmt, follic and hd the folds and the peers' scores are those of cv_reference.json.
Any other has its complete cases, seeded folds, and a cause-specific Cox model fitted here.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import yaml

from experiments.benchmarks.convergence_survey import load
from experiments.common import data_file, parser, print_table
from riskrace.baselines import aalen_johansen
from riskrace.errors import FitError
from riskrace.estimator.registry import build_model
from riskrace.metrics import brier_score
from riskrace.notices import collect_notices

REFERENCE_SETS = ("bmt", "follic", "hd")
_FOLDS = 5
_QUICK = {"warmup": 50, "draws": 20, "thin": 1, "chains": 1}

#: From training covariates and outcomes, new rows and times to an array (rows, 1 + causes, times).
Predictor = Callable[[pd.DataFrame, pd.DataFrame, pd.DataFrame, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Benchmark:
    """A cohort with its folds and horizons, and published Brier scores with axes (causes, horizons)."""

    X: pd.DataFrame
    y: pd.DataFrame
    fold: np.ndarray
    horizons: np.ndarray
    published: dict[str, np.ndarray]

    @classmethod
    def load(cls, name: str) -> "Benchmark":
        """One of `REFERENCE_SETS`, or another cohort with exact times."""
        if name not in REFERENCE_SETS:
            X, y = load(name)
            complete = X.notna().all(axis=1)
            X, y = X[complete], y[complete]
            fold = np.random.default_rng(0).permutation(len(X)) % _FOLDS
            return cls(X, y, fold, np.quantile(y["time"][y["event"] > 0], [0.25, 0.5, 0.75]), {})
        reference = json.loads(data_file("cv_reference.json").read_text(encoding="utf-8"))["datasets"][name]
        table, causes = pd.read_csv(data_file(reference["file"])), list(reference["brier"].values())
        return cls(
            table[reference["covariates"]],
            table[["time", "event"]],
            table["fold"].to_numpy(),
            np.array(reference["horizons"], float),
            {peer: np.array([cause[peer] for cause in causes]) for peer in causes[0]},
        )

    def brier(self, predict: Predictor) -> np.ndarray:
        """The Brier scores of pooled out-of-fold predictions, with axes (causes, horizons)."""
        risks = np.empty((len(self.y), 1 + self.y["event"].max(), len(self.horizons)))
        for fold in np.unique(self.fold):
            held = self.fold == fold
            risks[held] = predict(self.X[~held], self.y[~held], self.X[held], self.horizons)
        return brier_score(self.y, risks, self.horizons)


def without_covariates(X: pd.DataFrame, y: pd.DataFrame, new: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    """Aalen-Johansen as a `Predictor`."""
    return aalen_johansen(y, times)[None]


def with_model(
    model: Any, X: pd.DataFrame, y: pd.DataFrame, new: pd.DataFrame, times: np.ndarray
) -> np.ndarray:
    """With `model` given, a `Predictor`."""
    return model.fit(X, y).predict_cumulative_incidence(new, times)


def ipa(brier: np.ndarray, baseline: np.ndarray) -> float:
    """The index of prediction accuracy, in percent."""
    return float(100 * (1 - brier.sum() / baseline.sum()))


def add_model_arguments(arguments: Any) -> None:
    """Let a command line choose a model and change its settings."""
    arguments.add_argument("--model", default="wdr", help="a file name in configs/model")
    arguments.add_argument(
        "--set", nargs="+", default=[], metavar="KEY=VALUE", help="arguments of the estimator"
    )


def chosen_model(options: Any) -> Any:
    """The estimator that `add_model_arguments` describes, with short chains under --quick."""
    accepted = build_model(options.model).get_params()
    quick = {key: value for key, value in _QUICK.items() if options.quick and key in accepted}
    given = {key: yaml.safe_load(value) for key, _, value in (pair.partition("=") for pair in options.set)}
    return build_model(options.model, **(quick | given))


def main(argv: Sequence[str] | None = None) -> None:
    """Print the IPA of each method on each cohort."""
    arguments = parser(__doc__)
    add_model_arguments(arguments)
    arguments.add_argument("--data", nargs="+")
    arguments.add_argument("--refit-cox", action="store_true", help="also check this Cox model against R's")
    options = arguments.parse_args(argv)
    model, rows = chosen_model(options), {}
    for name in options.data or (["bmt"] if options.quick else [*REFERENCE_SETS, "mgus2"]):
        benchmark = Benchmark.load(name)
        try:
            with collect_notices() as notices:
                scores = {options.model: benchmark.brier(partial(with_model, model)), **benchmark.published}
        except FitError as refusal:
            print(f"{name}: {refusal}")
            continue
        scores.pop("aalen_johansen", None)
        if options.refit_cox or not benchmark.published:
            with collect_notices():
                cox = benchmark.brier(partial(with_model, build_model("cox", draws=0)))
            difference = np.abs(cox - scores.setdefault("cause_specific_cox", cox)).max()
            if benchmark.published:
                print(f"{name}: the Cox model's Brier scores differ from R's by at most {difference:.1e}")
        baseline = benchmark.brier(without_covariates)
        rows[name] = {method: ipa(brier, baseline) for method, brier in scores.items()}
        print(name, *(f"{score:.2f}" for score in rows[name].values()))
        doubtful = sum(notice.code == "convergence" for notice in notices)
        print(f"{name}: {doubtful} of {_FOLDS} fits had a convergence notice", flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index")
    if set(REFERENCE_SETS) <= rows.keys():
        table.loc[f"mean of {', '.join(REFERENCE_SETS)}"] = table.loc[list(REFERENCE_SETS)].mean()
    print_table(table.rename_axis("IPA, %"))


if __name__ == "__main__":
    main()
