"""Tables 2 to 8 and 11 of Zhang and Zhou (2018): Brier scores and C-indices of LDR and its peers.

The part `synthetic` is Tables 2 to 5, on the authors' two files (with --quick, on cohorts from the same
recipes). `dlbcl` is Tables 6 to 8. `gap` asks why data 2 misses the paper's scores.
docs/evidence/papers.md says how the data and the protocol differ.
"""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from experiments.common import data_file
from experiments.papers.holdout import (
    PAPERS_FORM,
    Split,
    parse,
    predictions,
    print_concordance,
    print_dlbcl,
    print_scores,
    squared_errors,
)
from riskrace.data.simulated import load_scenario
from riskrace.estimator.registry import build_model
from riskrace.notices import collect_notices

#: The published scores in thousandths, with axes (causes, times).
_SYNTHETIC = {
    1: {
        "LDR": [[164, 166, 164, 165, 164, 162], [152, 158, 158, 156, 157, 158]],
        "Cox": [[165, 166, 165, 166, 164, 162], [152, 158, 158, 157, 157, 159]],
        "forest": [[173, 175, 171, 172, 172, 170], [164, 166, 166, 164, 165, 165]],
    },
    2: {
        "LDR": [[193, 194, 191, 191, 191, 191], [204, 199, 197, 198, 197, 199]],
        "Cox": [[206, 235, 241, 242, 243, 243], [251, 247, 245, 244, 244, 244]],
        "forest": [[186, 193, 188, 186, 184, 183], [178, 182, 181, 182, 182, 183]],
    },
}
_DLBCL = {
    "LDR": [[131, 143, 163, 158, 155, 156], [129, 179, 242, 236, 237, 244], [111, 137, 142, 151, 165, 171]],
    "Cox": [[162, 190, 196, 202, 196, 202], [138, 212, 266, 268, 265, 277], [193, 190, 206, 220, 233, 245]],
    "forest": [
        [156, 173, 196, 198, 198, 200],
        [137, 197, 248, 247, 253, 262],
        [117, 151, 157, 169, 180, 185],
    ],
}


def synthetic(number: int, options: Any) -> None:
    """The two tables of one synthetic set: 800 rows to train and 200 to test."""
    scenario = load_scenario(f"ldr{number}_demo")
    if options.quick:
        table = pd.concat(scenario.simulate(1000), axis=1)
    else:
        table = pd.read_csv(data_file(f"ldr_synthetic{number}.csv"))
    splits = [Split.partition(table, scenario.times, 5, k, scenario) for k in range(options.replicates or 5)]
    titles = [f"Table {2 * number + j}: data {number}, cause {1 + j}" for j in range(2)]
    risks = predictions("ldr", splits, options)
    print_scores(titles, scenario.times, squared_errors(splits, risks), _SYNTHETIC[number])
    print_concordance(f"data {number}", splits, risks)


def gap(options: Any) -> None:
    """Data 2 by the paper's recipe, and the best that LDR can do on the law of the authors' file."""
    described, actual, shrink = load_scenario("ldr2"), load_scenario("ldr2_demo"), 20 if options.quick else 1
    splits = [Split.simulated(described, 800, 2000 // shrink, k) for k in range(options.replicates or 3)]
    titles = [f"Normal covariates, cause {cause}" for cause in (1, 2)]
    print_scores(
        titles, described.times, squared_errors(splits, predictions("ldr", splits, options)), _SYNTHETIC[2]
    )

    many = Split.simulated(actual, 50_000 // shrink, 20_000 // shrink, 0)
    risks = {"true probabilities": actual.true_cumulative_incidence(many.new_X, many.times)}
    for name in ("ldr", "deep_wdr"):
        own = {"max_subrisks": 10, "plateau": False, **PAPERS_FORM} if name == "ldr" else {}
        model = build_model(name, inference="map", laplace=False, **own)
        with collect_notices():
            risks[name] = model.fit(many.X, many.y).predict(many.new_X, many.times)
    errors = {name: [many.squared_errors(values)] for name, values in risks.items()}
    print_scores([f"The file's law, {len(many.y):,} rows, cause {j}" for j in (1, 2)], many.times, errors, {})


def main(argv: Sequence[str] | None = None) -> None:
    """Print our scores under the paper's."""
    options = parse(__doc__, ["synthetic", "gap", "dlbcl"], len(_SYNTHETIC), argv)
    for number in options.data if "synthetic" in options.part else ():
        synthetic(number, options)
    if "gap" in options.part:
        gap(options)
    if "dlbcl" in options.part:
        print_dlbcl("ldr", ["Table 6", "Table 7", "Table 8"], [1, 2, 3, 4, 5, 6], _DLBCL, options)


if __name__ == "__main__":
    main()
