"""Measure model=deep_wdr on the WDR paper's simulated data.

peers     Brier scores on 20,000 new rows of data 4, 5 and 6, and seconds to fit and predict, beside the peers
linear    the error of the incidence on data 1, where linear racing is true, beside wdr with inference=map
coverage  how often the 95% bands hold the true incidence of new rows, over replicates
"""

import time
from functools import partial

import numpy as np
import pandas as pd

from experiments.benchmarks.cross_validation import Predictor, with_model, without_covariates
from experiments.common import parser, print_table
from experiments.peers import forest, survival_boost
from racing import DeepRacing, DelegateRacing
from riskrace.data.simulated import load_scenario
from riskrace.metrics import brier_score
from riskrace.notices import collect_notices

PARTS = ("peers", "linear", "coverage")
PEERS: dict[str, Predictor] = {
    "wdr": partial(with_model, DelegateRacing(inference="map", laplace=False)),
    "forest": partial(forest, jobs=-1),
    "boost": survival_boost,
    "boost_one_horizon": partial(survival_boost, n_horizons_per_observation=1),
}


def against_peers(name: str, rows: int, peers: list[str]) -> pd.DataFrame:
    """Default settings, with compilation. The gap is that between Aalen-Johansen and the true risks."""
    scenario, results = load_scenario(name), {}
    (X, y), (new, seen) = scenario.simulate(rows), scenario.simulate(min(rows, 20_000), seed=1)
    truth = scenario.true_cumulative_incidence(new)
    plain = np.broadcast_to(without_covariates(X, y, new, scenario.times), truth.shape)  # type: ignore[arg-type]
    best, worst = (brier_score(seen, risks, scenario.times).mean() for risks in (truth, plain))
    for method, predict in {
        "deep_wdr": partial(with_model, DeepRacing()),
        **{key: PEERS[key] for key in peers},
    }.items():
        started = time.perf_counter()
        risks = predict(X, y, new, scenario.times)  # type: ignore[operator]
        seconds, score = time.perf_counter() - started, brier_score(seen, risks, scenario.times).mean()
        results[name, method] = {
            "seconds": seconds,
            "Brier": score,
            "true risks' Brier": best,
            "gap closed, %": 100 * (worst - score) / (worst - best),
            "error": np.abs(risks - truth)[:, 1:].mean(),
        }
    return pd.DataFrame(results).T.rename_axis(["data", "model"])


def where_linear(rows: int, replicates: int) -> dict[str, float]:
    scenario, errors, used = load_scenario("wdr1"), [], []
    new = scenario.simulate(500, seed=1000)[0]
    truth = scenario.true_cumulative_incidence(new)
    for seed in range(replicates):
        X, y = scenario.simulate(rows, seed)
        models = [
            DeepRacing(laplace=False).fit(X, y),
            DelegateRacing(inference="map", laplace=False).fit(X, y),
        ]
        errors.append([np.abs(model.predict(new, scenario.times) - truth)[:, 1:].mean() for model in models])
        used.append(models[0].fit_.info["network"])
    deep, linear = np.mean(errors, axis=0)
    return {"error, deep_wdr": deep, "error, wdr": linear, "ratio": deep / linear, "networks kept": sum(used)}


def coverage(name: str, rows: int, replicates: int) -> dict[str, float]:
    """Most true risks of data 4 to 6 are next to 0 or 1, so those from 1% to 99% are counted apart."""
    scenario, lines = load_scenario(name), []
    for seed in range(replicates):
        model = DeepRacing(random_state=seed).fit(*scenario.simulate(rows, 100 + seed))
        new = scenario.simulate(300, seed=1000 + seed)[0]
        truth = scenario.true_cumulative_incidence(new)[:, 1:].ravel()
        curves = model.predict_curves(new, scenario.times)
        miss = np.maximum(curves["lower"] - truth, truth - curves["upper"])
        lines.append(
            {
                "risks of 1 to 99%": 100 * (miss <= 0)[np.abs(truth - 0.5) < 0.49].mean(),
                "all, within 0.001": 100 * (miss <= 1e-3).mean(),
                "all, exactly": 100 * (miss <= 0).mean(),
                "mean width": (curves["upper"] - curves["lower"]).mean(),
            }
        )
    return pd.DataFrame(lines).mean().to_dict()


def main(argv: list[str] | None = None) -> None:
    options = parser(__doc__)
    options.add_argument("--part", choices=PARTS, action="append", help="by default, all")
    options.add_argument("--rows", type=int, nargs="+", help="by default a million for the peers")
    options.add_argument("--data", nargs="+", help="scenarios, such as wdr4")
    options.add_argument("--peers", nargs="*", choices=list(PEERS), default=["wdr", "forest", "boost"])
    options.add_argument("--replicates", type=int, default=4)
    given = options.parse_args(argv)
    parts, replicates = given.part or PARTS, 1 if given.quick else given.replicates
    sizes, names = ([500], given.data or ["wdr4"]) if given.quick else (given.rows, given.data)
    with collect_notices():
        if "peers" in parts:
            for rows in sizes or [1_000_000]:
                for name in names or ["wdr4", "wdr5", "wdr6"]:
                    print_table(against_peers(name, rows, given.peers))
        if "linear" in parts:
            table = {rows: where_linear(rows, replicates) for rows in sizes or [2_000, 20_000, 200_000]}
            print_table(pd.DataFrame(table).T.rename_axis("rows"))
        if "coverage" in parts:
            cases = [
                (name, rows)
                for rows in sizes or [2_000, 20_000]
                for name in names or ["wdr1", "wdr4", "wdr5", "wdr6"]
            ]
            covered = pd.DataFrame({case: coverage(*case, replicates) for case in cases})
            print_table(covered.T.rename_axis(["data", "rows"]))


if __name__ == "__main__":
    main()
