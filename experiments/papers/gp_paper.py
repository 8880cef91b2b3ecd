"""The findings of Barrett and Coolen (2014), each over several data sets in place of the paper's one.

Every simulated set has its own functions, drawn from the prior at the paper's hyperparameters, and
independent censoring. Errors are root mean squares against the true function, in years, over the covariate's
range.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from experiments.common import data_file, parser, print_table
from gp import GPHazard, GPSurvival, WeibullHazards
from riskrace.notices import collect_notices

#: The paper's model: normal noise, one mean and pair of amplitudes, and a warp that is soon linear.
PAPER: dict[str, Any] = {"noise": "normal", "warp": 1.0, "per_cause": False, "standardise": False}
_GRID = pd.DataFrame({"x0": np.linspace(-3, 3, 61)})
_QUICK_ROWS = 32


def prior_draw(rng: np.random.Generator, points: np.ndarray, lengths: Sequence[float]) -> np.ndarray:
    """A squared-exponential process of variance 1 at some points."""
    covariance = np.exp(-0.5 * cdist(points / lengths, points / lengths, "sqeuclidean"))
    return np.linalg.cholesky(covariance + 1e-9 * np.eye(len(points))) @ rng.standard_normal(len(points))


def two_risks(
    rng: np.random.Generator, x: np.ndarray, lengths: Sequence[float], own: float, shared: float, shift: float
) -> np.ndarray:
    """Two functions that share a shifted component, with axes (points, causes)."""
    common = prior_draw(rng, np.vstack([x, x - shift]), lengths).reshape(2, -1).T
    return 5 + shared * common + own * np.column_stack([prior_draw(rng, x, lengths) for _ in range(2)])


def observe(
    rng: np.random.Generator, functions: np.ndarray, noise: float, end: float = np.inf
) -> pd.DataFrame:
    """The first of the causes' times, unless the subject drops out or the study ends before."""
    times = np.logaddexp(0, functions + noise * rng.standard_normal(functions.shape))
    limit, first = np.minimum(rng.exponential(25, len(times)), end), times.min(axis=1)
    return pd.DataFrame(
        {"time": np.minimum(first, limit), "event": (1 + times.argmin(axis=1)) * (first < limit)}
    )


def non_monotone(rng: np.random.Generator, quick: bool) -> dict[str, dict[str, float]]:
    """Figures 1 and 6: 25 subjects and one wavy function, under right and then interval censoring."""
    x = rng.uniform(-3, 3, (25, 1))
    function = 5 + np.sqrt(3) * prior_draw(rng, np.vstack([x, _GRID]), [0.7])
    right, truth = observe(rng, function[:25, None], 0.2, end=6), np.logaddexp(0, function[25:])
    event, start = right["event"] > 0, right["time"] - rng.uniform(size=25)
    interval = right.assign(
        time=start.clip(lower=0).where(event, right["time"]), upper=(start + 1).where(event)
    )
    cases = {
        "gp, right": (GPSurvival(**PAPER), right),
        "gp, interval": (GPSurvival(**PAPER), interval),
        "gp_hazard, right": (GPHazard(), right),
        "gp_hazard, interval": (GPHazard(), interval),
        "weibull, right": (WeibullHazards(), right),
    }
    results = {}
    for name in ["gp, right", "weibull, right"] if quick else cases:
        model, y = cases[name]
        error = model.fit(x, y).predict_time_moments(_GRID)["mean"].to_numpy() - truth
        found = _estimates(model)
        results[name] = {"error": _rms(error), "error before the end": _rms(error[truth < 6])}
        if isinstance(model, GPSurvival):
            results[name] |= {"mean": found["mean[1]"], "noise": found["noise[1]"]}
            results[name] |= {"variance": found["own_amplitude[1]"] ** 2, "length": found["length[x0]"]}
    return results


def dependence(rng: np.random.Generator, quick: bool) -> dict[str, dict[str, float]]:
    """Figure 3: two risks that share most of their function, fitted as dependent and as independent."""
    rows, absorbed = _QUICK_ROWS if quick else 100, np.pi**0.25  # the paper's l = 1 is a length of root 2
    x = rng.uniform(-3, 3, (rows, 1))
    functions = two_risks(rng, np.vstack([x, _GRID]), [np.sqrt(2)], 0.5 * absorbed, 2 * absorbed, 0.5)
    y, truth = observe(rng, functions[:rows], 0.5), functions[rows:]
    hidden = truth > truth.min(axis=1, keepdims=True)
    results = {}
    for name in ("dependent", "independent"):
        model = GPSurvival(**PAPER, dependent=name == "dependent", causes=[1, 2]).fit(x, y)
        fitted, found = model.predict_function(_GRID), _estimates(model)
        error, sd = (fitted[column].to_numpy().reshape(truth.shape) for column in ("mean", "sd"))
        error = error - truth
        results[name] = {
            "error": _rms(error),
            "error of the later risk": _rms(error[hidden]),
            "its sd": sd[hidden].mean(),
            "log evidence": found["log_evidence"],
            "sigma": found["own_amplitude[1]"] / absorbed,
            "omega": found.get("shared_amplitude[1]", 0) / absorbed,
            "mu": found.get("shift[2]", np.nan),
        }
    return results


def relevance(rng: np.random.Generator, quick: bool) -> dict[str, dict[str, float]]:
    """Figure 8: two risks and two covariates, with lengths 0.5 and 1.5."""
    x = rng.uniform(-3, 3, (_QUICK_ROWS if quick else 200, 2))
    y = observe(rng, two_risks(rng, x, [0.5, 1.5], 0.23, 0.89, 0), 0.17)
    found = _estimates(GPSurvival(**PAPER, causes=[1, 2]).fit(x, y))
    names = ("length[x0]", "length[x1]", "noise[1]", "own_amplitude[1]", "shared_amplitude[1]")
    return {"gp": {name.removesuffix("[1]"): found[name] for name in names}}


def _against_weibull(
    rng: np.random.Generator, rows: int, scales: Sequence[float], slopes: Sequence[float]
) -> dict[str, dict[str, float]]:
    """Weibull causes of shape 7.23. Each cause's MSE is over the times seen of it in 100 new subjects."""
    x = rng.uniform(-3, 3, (rows + 100, 1))
    means, grid = (np.array(scales) * np.exp(-points * slopes / 7.23) for points in (x, _GRID.to_numpy()))
    times = means * rng.weibull(7.23, means.shape)
    limit, first = rng.exponential(50, len(x)), times.min(axis=1)
    y = pd.DataFrame(
        {"time": np.minimum(first, limit), "event": (1 + times.argmin(axis=1)) * (first < limit)}
    )
    causes, new, results = list(range(1, len(scales) + 1)), y[rows:], {}
    for name, model in {
        "gp": GPSurvival(**PAPER, causes=causes),
        "weibull": WeibullHazards(causes=causes),
    }.items():
        moments = model.fit(x[:rows], y[:rows]).predict_time_moments(np.vstack([x[rows:], _GRID]))
        fitted, along = np.split(moments["mean"].to_numpy().reshape(-1, len(scales)), [100])
        squared = (
            pd.Series((fitted[np.arange(100), new["event"] - 1] - new["time"]) ** 2)
            .groupby(new["event"])
            .mean()
        )
        results[name] = {"error": _rms(along - grid * math.gamma(1 + 1 / 7.23))}
        results[name] |= {f"MSE of risk {cause}": squared.get(cause, np.nan) for cause in causes}
    return results


def monotone(rng: np.random.Generator, quick: bool) -> dict[str, dict[str, float]]:
    """Section B.2: one Weibull risk, at the values fitted in Figure 5."""
    return _against_weibull(rng, _QUICK_ROWS if quick else 50, [9.93], [-1.04])


def monotone_risks(rng: np.random.Generator, quick: bool) -> dict[str, dict[str, float]]:
    """Section B.4 and Table 2: two Weibull risks that run side by side, the first with 23% of events."""
    return _against_weibull(rng, _QUICK_ROWS if quick else 100, [7.1, 6.0], [-1.04, -1.04])


def gene(rng: np.random.Generator, quick: bool) -> dict[str, dict[str, float]]:
    """Table 1 and Figure 2: gene 33014, with 160 random patients for training and 80 for validation."""
    table = pd.read_csv(data_file("dlbcl.csv"))
    table = table.iloc[rng.permutation(len(table))].reset_index(drop=True)
    X, y = table[["gene_33014"]], table[["time"]].assign(event=(table["status"] == "dead").astype(int))
    train, test = slice(_QUICK_ROWS if quick else 160), slice(160, None)
    probes = X.quantile([0.05, 0.5, 0.95])
    models = {"gp, paper": GPSurvival(**PAPER), "weibull": WeibullHazards(), "gp, default": GPSurvival()}
    results = {}
    for name in list(models)[: 2 if quick else None]:
        model = models[name].fit(X[train], y[train])
        squared = (model.predict_time_moments(X)["mean"] - y["time"]) ** 2
        results[name] = {"training MSE": squared[train].mean(), "validation MSE": squared[test].mean()}
        if not quick:
            low, middle, high = model.predict_cumulative_incidence(probes, [5])[:, 1, 0]
            results[name] |= {"Brier": -model.score(X[test], y[test])}
            results[name] |= {"5-year risk, low": low, "middle": middle, "high expression": high}
    return results


FINDINGS: dict[str, Callable[[np.random.Generator, bool], dict[str, dict[str, float]]]] = {
    "non_monotone": non_monotone,
    "dependence": dependence,
    "relevance": relevance,
    "monotone": monotone,
    "monotone_risks": monotone_risks,
    "gene": gene,
}


def _estimates(model: Any) -> pd.Series:
    return model.summary().set_index("name")["mean"]


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def main(argv: Sequence[str] | None = None) -> None:
    """Print the median of each figure over the data sets, and how often each model had the least error."""
    arguments = parser(__doc__)
    arguments.add_argument("--findings", nargs="+", choices=list(FINDINGS), default=list(FINDINGS))
    arguments.add_argument("--sets", type=int, default=20, help="how many data sets or splits")
    options = arguments.parse_args(argv)
    for name in options.findings:
        seeds = range(1 if options.quick else options.sets)
        with collect_notices() as notices:
            runs = [
                pd.DataFrame(FINDINGS[name](np.random.default_rng(seed), options.quick)).T for seed in seeds
            ]
        grouped = pd.concat(runs).groupby(level=0, sort=False)
        table = grouped.median()
        for column in table.columns.intersection(["error", "validation MSE"]):
            wins = pd.Series([run[column].idxmin() for run in runs]).value_counts()
            table["sets won"] = wins.reindex(table.index, fill_value=0)
        print(f"{name}, {len(runs)} sets. Notices: {sorted({notice.code for notice in notices})}")
        print_table(table.rename_axis("median"))
        if name == "relevance":
            print_table(pd.concat(runs).quantile([0.1, 0.9]).rename_axis("quantile"))


if __name__ == "__main__":
    main()
