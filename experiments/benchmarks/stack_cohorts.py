"""Five-fold cross-validated IPA of model=stack on every real cohort, beside its peers.

The stack finds its weights anew within each training part. All methods see the same complete cases, folds and
horizons, as in experiments.benchmarks.cross_validation. pbcseq has its covariates at enrolment, and an
interval of bcdeter stands at its midpoint. The forest and SurvivalBoost cannot take the delayed entry of
abortion.

With --cost, time the command for model=stack and for the default model instead, with a warm cache.
"""

import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.preprocessing import SplineTransformer

from experiments.benchmarks.command import command
from experiments.benchmarks.cross_validation import (
    REFERENCE_SETS,
    Benchmark,
    Predictor,
    ipa,
    without_covariates,
)
from experiments.common import data_file, parser, print_table
from experiments.peers import forest, survival_boost
from riskrace import Stack
from riskrace.baselines import CauseSpecificCox
from riskrace.estimator import SurvivalEstimator
from riskrace.notices import collect_notices

#: The columns of each other file that are no covariates.
_LEFT_OUT = {
    "melanoma": [],
    "dlbcl": ["status", "subgroup"],
    "pbcseq": ["chol"],
    "ebmt": ["centre"],
    "breast_development": [],
    "breast_validation": [],
    "mgus2": [],
    "bcdeter": [],
    "abortion": [],
}
COHORTS = (*REFERENCE_SETS, *_LEFT_OUT)


def load(name: str) -> Benchmark:
    if name in REFERENCE_SETS:
        return Benchmark.load(name)
    table = pd.read_csv(data_file(f"{name}.csv")).drop(columns=_LEFT_OUT[name])
    if name == "pbcseq":
        last = table.groupby("id")[["stop", "event"]].last().to_numpy()
        table = table.drop_duplicates("id").assign(time=last[:, 0], event=last[:, 1].astype(int))
    if name == "bcdeter":
        table["time"] = table[["left", "right"]].mean(axis=1)
    table = table.drop(columns=["id", "start", "stop", "left", "right"], errors="ignore").dropna()
    y = table.filter(["entry", "time", "event"]).astype({"event": int})
    fold = np.random.default_rng(0).permutation(len(y)) % 5
    horizons = np.quantile(y["time"][y["event"] > 0], [0.25, 0.5, 0.75])
    return Benchmark(table.drop(columns=y.columns), y, fold, horizons, {})


def ours(
    model: SurvivalEstimator, X: pd.DataFrame, y: pd.DataFrame, new: pd.DataFrame, times: np.ndarray
) -> np.ndarray:
    """With `model` given, a `Predictor` of risks from the earliest entry."""
    periods = {"entry": np.full(len(new), y["entry"].min() if "entry" in y else 0)}
    return model.fit(X, y).predict(new, times, periods=periods, landmark="entry")


def spline_cox(X: pd.DataFrame, y: pd.DataFrame, new: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    """Cox with a quadratic spline of three terms for each covariate with ten or more values."""
    smooth, tables = [name for name in X.select_dtypes("number") if X[name].nunique() >= 10], [X, new]
    for name in smooth:
        knots = np.quantile(np.unique(X[name]), [[0.05], [0.5], [0.95]])
        basis = SplineTransformer(degree=2, knots=knots, extrapolation="linear", include_bias=False).fit(
            X[[name]]
        )
        terms = [
            pd.DataFrame(basis.transform(one[[name]]), one.index).add_prefix(f"{name} ") for one in tables
        ]
        tables = [one.drop(columns=name).join(own) for one, own in zip(tables, terms, strict=True)]
    return ours(CauseSpecificCox(draws=0), tables[0], y, tables[1], times)


PEERS: dict[str, Predictor] = {
    "Cox": partial(ours, CauseSpecificCox(draws=0)),
    "Cox with splines": spline_cox,
    "forest": forest,
    "SurvivalBoost": survival_boost,
}


def cost(names: Sequence[str], stack: Sequence[str]) -> pd.DataFrame:
    """The seconds of each command's second run, in all and for its fit alone."""
    lines = {}
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "cohort.csv")
        for name in names:
            benchmark = load(name)
            benchmark.X.join(benchmark.y).to_csv(file, index=False)
            for label, settings in {"wdr": [], "stack": stack}.items():
                seconds, summary = [command(file.parent, f"data.path={file}", *settings) for _ in range(2)][
                    -1
                ]
                lines[name, label] = {"command": seconds, "fit": summary["timings"]["fit"]}
    table = pd.DataFrame(lines).T.rename_axis(["data", "model"])
    return table.join((table / table.groupby("data").transform("first")).add_suffix(", ratio"))


def main(argv: Sequence[str] | None = None) -> None:
    """Print the IPA of each method on each cohort."""
    arguments = parser(__doc__)
    arguments.add_argument("--data", nargs="+", choices=COHORTS)
    arguments.add_argument("--cost", action="store_true")
    options = arguments.parse_args(argv)
    if options.cost:
        few = ["model.members=[cox,aalen_johansen]"] if options.quick else []
        print_table(cost(options.data or ["melanoma", "mgus2"][: 2 - options.quick], ["model=stack", *few]))
        return
    model, rows = Stack(members=["cox", "aalen_johansen"]) if options.quick else Stack(), {}
    for name in options.data or (["melanoma"] if options.quick else COHORTS):
        benchmark = load(name)
        peers = list(PEERS)[: 2 if options.quick or "entry" in benchmark.y else None]
        with collect_notices():
            baseline = benchmark.brier(without_covariates)
            scores = {peer: ipa(benchmark.brier(PEERS[peer]), baseline) for peer in peers}
            stacked = ipa(benchmark.brier(partial(ours, model)), baseline)
        rows[name] = {"stack": stacked, "best peer": max(scores.values()), **scores}
        print(name, {method: round(score, 2) for method, score in rows[name].items()}, flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index")
    table.loc["mean"] = table.mean(skipna=False)
    print_table(table.rename_axis("IPA, %"))


if __name__ == "__main__":
    main()
