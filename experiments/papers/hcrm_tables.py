"""The simulation results of Del Sole, Lijoi and Prünster (2026), beside the paper's figures.

three_risks   section 7.1: three Weibull causes, 300 subjects
table_1       section 7.2: the hierarchical prior, the independent one and Aalen-Johansen
table_s1      section S7.1: two Weibull causes, 100 subjects
consistency   section S5.2: the error of the survival curve as the cohort grows
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid

from experiments.common import parser, print_table
from riskrace.baselines import aalen_johansen
from riskrace.data.simulated import Scenario, load_scenario
from riskrace.estimator.registry import build_model
from riskrace.notices import collect_notices
from riskrace.study import Study, run_study

#: The models' curves are smooth, and hardly any event is later than 3.
TIMES = np.concatenate([[0.005, 0.01, 0.02], np.arange(1, 41) / 25, np.arange(17, 31) / 10])
#: Aalen-Johansen jumps, so its largest error needs a finer grid.
FINE_TIMES = np.arange(1, 1501) / 500

#: The paper's Table 1, marginal estimates: total variation of the incidences, then Kolmogorov distances.
TABLE_1 = {
    "hierarchical": [0.0952, 0.0833, 0.0963, 0.1274, 0.1179, 0.1280],
    "independent": [0.1081, 0.0932, 0.0974, 0.1385, 0.1291, 0.1339],
    "Aalen-Johansen": [np.nan, np.nan, np.nan, 0.1810, 0.1976, 0.2060],
}
#: The paper's errors on its one data set: survival, then each cause.
SECTION_7_1 = {"hierarchical": [0.0242], "Aalen-Johansen": [0.0330]}
TABLE_S1 = {"hierarchical": [0.0339, 0.0592, 0.0818], "Aalen-Johansen": [0.0744, 0.0938, 0.1354]}


def paper_model(rows: int, sweeps: int, hierarchical: bool = True) -> Any:
    """The paper's kernel and priors, with one chain of which, as there, a fifth is warm-up."""
    draws = min(400, sweeps * 4 // 5)
    length = {"chains": 1, "warmup": sweeps // 5, "draws": draws, "thin": sweeps * 4 // 5 // draws}
    paper = {"kernel": "dykstra_laud", "priors": "paper", "standardise": False}
    capacity = 64 if hierarchical and rows < 200 else 128
    return build_model(
        "hcrm", sampler="marginal", hierarchical=hierarchical, capacity=capacity, **paper, **length
    )


def fit_many(scenario: Scenario, rows: int, options: argparse.Namespace, hierarchical: bool = True) -> Study:
    """A study on the data seeds 0, 1, ..., which says how many of its replicates count."""
    with collect_notices() as notices:
        study = run_study(
            paper_model(rows, options.sweeps, hierarchical),
            scenario,
            replicates=options.replicates,
            rows=rows,
            times=TIMES,
            kinds=["survival", "cif", "incidence"],
        )
    print(f"{study} ({rows} rows, hierarchical={hierarchical})", *notices, "", sep="\n", flush=True)
    return study


def scales(truth: np.ndarray) -> np.ndarray:
    """What the errors are divided by: 1 for survival, then each cause's probability, where its curve ends."""
    return np.append(1, truth[1:, -1])


def model_errors(study: Study, scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
    """Kolmogorov distances (replicates, 1 + causes) and total variations (replicates, causes), rescaled."""
    estimates = study.estimates["estimate"].to_numpy().reshape(len(study.replicates), -1, len(TIMES))
    truth = study.pointwise["truth"].to_numpy().reshape(-1, len(TIMES))
    cumulative, densities = np.split(np.abs(estimates - truth), [1 + scenario.n_causes], axis=1)
    scale = scales(truth[: 1 + scenario.n_causes])[None]
    return cumulative.max(axis=2) / scale, trapezoid(densities, TIMES) / 2 / scale[:, 1:]


def baseline_errors(scenario: Scenario, rows: int, replicates: int) -> np.ndarray:
    """The rescaled Kolmogorov distances of Kaplan-Meier and Aalen-Johansen on the same data sets."""
    truth, causes = scenario.true_cumulative_incidence(None, FINE_TIMES)[0], range(1, scenario.n_causes + 1)
    with collect_notices():
        curves = [
            aalen_johansen(scenario.simulate(rows, seed)[1], FINE_TIMES, causes=causes)
            for seed in range(replicates)
        ]
    return np.abs(np.stack(curves) - truth).max(axis=2) / scales(truth)


def mean_and_error(values: np.ndarray) -> str:
    """A mean over the replicates that did not fail, and its standard error."""
    kept = values[np.isfinite(values)]
    return f"{kept.mean():.4f} ± {kept.std(ddof=1) / np.sqrt(len(kept)):.4f}" if len(kept) > 1 else ""


def coverage(study: Study, scenario: Scenario) -> dict[str, str]:
    """How often each kind's bands hold the truth, over the causes and the span of the scenario's times."""
    assert scenario.times is not None
    table = study.estimates.assign(truth=np.tile(study.pointwise["truth"], len(study.replicates)))
    table = table[table["time"].between(scenario.times[0], scenario.times[-1]) & table["estimate"].notna()]
    inside = table["truth"].between(table["lower"], table["upper"])
    shares = inside.groupby([table["replicate"], table["kind"]], observed=True).mean().unstack()
    return {f"coverage, {kind}": mean_and_error(shares[kind].to_numpy()) for kind in shares}


def against_one_data_set(
    name: str, rows: int, published: dict[str, list[float]], options: argparse.Namespace
) -> None:
    """The paper fitted one data set, so give the spread over many and where its figure falls in that."""
    scenario = load_scenario(name)
    study = fit_many(scenario, rows, options)
    errors = {
        "hierarchical": model_errors(study, scenario)[0][study.replicates["ok"]],
        "Aalen-Johansen": baseline_errors(scenario, rows, options.replicates),
    }
    lines = [
        {
            "curve": f"cause {curve}" if curve else "survival",
            "method": method,
            "mean": mean_and_error(values[:, curve]),
            "5% to 95%": "{:.4f} to {:.4f}".format(*np.quantile(values[:, curve], [0.05, 0.95])),
            "paper": dict(enumerate(published[method])).get(curve),
        }
        for curve in range(1 + scenario.n_causes)
        for method, values in errors.items()
    ]
    print_table(pd.DataFrame(lines))
    print_table(pd.DataFrame([coverage(study, scenario)]))


def three_risks(options: argparse.Namespace) -> None:
    """Section 7.1."""
    against_one_data_set("hcrm_three", 30 if options.quick else 300, SECTION_7_1, options)


def table_s1(options: argparse.Namespace) -> None:
    """Table S1, without its row for BART."""
    against_one_data_set("hcrm_two", 30 if options.quick else 100, TABLE_S1, options)


def table_1(options: argparse.Namespace) -> None:
    """Table 1, the differences between methods on the same data sets, and the coverage of the bands."""
    scenario, rows = load_scenario("hcrm_shared"), 30 if options.quick else 100
    errors, covered = {}, []
    for method in ("hierarchical", "independent"):
        study = fit_many(scenario, rows, options, method == "hierarchical")
        distances, variations = model_errors(study, scenario)
        errors[method] = np.hstack([variations, distances[:, 1:]])
        covered.append({"method": method, **coverage(study, scenario)})
    baseline = baseline_errors(scenario, rows, options.replicates)[:, 1:]
    errors["Aalen-Johansen"] = np.hstack([np.full_like(baseline, np.nan), baseline])
    lines = {}
    for method, values in errors.items():
        lines[method] = list(map(mean_and_error, values.T))
        lines[f"{method}, paper"] = ["" if np.isnan(value) else f"{value:.4f}" for value in TABLE_1[method]]
    columns = [f"{distance} {cause}" for distance in ("TV", "K") for cause in (1, 2, 3)]
    print_table(pd.DataFrame.from_dict(lines, "index", columns=columns).rename_axis("method"))
    gains = []
    for better, worse in zip(errors, list(errors)[1:], strict=False):
        variations, distances = np.split(errors[worse] - errors[better], 2, axis=1)
        means = {"TV": mean_and_error(variations.mean(axis=1)), "K": mean_and_error(distances.mean(axis=1))}
        gains.append({"mean gain over the causes": f"{better} over {worse}", **means})
    print_table(pd.DataFrame(gains))
    print_table(pd.DataFrame(covered))


def consistency(options: argparse.Namespace) -> None:
    """Figure S7 as a table, with the slope of each method on log-log axes."""
    scenario, sizes = (
        load_scenario("hcrm_three"),
        options.sizes or ([30] if options.quick else [30, 60, 120, 240, 480]),
    )
    errors = {
        "hierarchical": [model_errors(fit_many(scenario, n, options), scenario)[0][:, 0] for n in sizes],
        "Kaplan-Meier": [baseline_errors(scenario, n, options.replicates)[:, 0] for n in sizes],
    }
    table = pd.DataFrame({name: list(map(mean_and_error, each)) for name, each in errors.items()}, sizes)
    if len(sizes) > 1:
        logs = [np.log(np.nanmean(each, axis=1)) for each in errors.values()]
        table.loc["slope"] = [f"{np.polyfit(np.log(sizes), values, 1)[0]:.2f}" for values in logs]
    print_table(table.rename_axis("subjects"))


def main(argv: list[str] | None = None) -> None:
    """Run one part."""
    parts = {part.__name__: part for part in (three_risks, table_1, table_s1, consistency)}
    arguments = parser(__doc__)
    arguments.add_argument("part", choices=parts)
    arguments.add_argument("--replicates", type=int, help="by default 100 for table_1, and otherwise 50")
    arguments.add_argument("--sweeps", type=int, help="by default 2,000; the paper runs 25,000")
    arguments.add_argument("--sizes", type=int, nargs="+", help="the cohort sizes of consistency")
    options = arguments.parse_args(argv)
    options.replicates = options.replicates or (
        4 if options.quick else 100 if options.part == "table_1" else 50
    )
    options.sweeps = options.sweeps or (100 if options.quick else 2000)
    parts[options.part](options)


if __name__ == "__main__":
    main()
