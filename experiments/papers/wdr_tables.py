"""Tables 3 to 5 and 13 of Zhang, Xu, Wang and Zhou (2023): Brier scores of WDR and its peers.

The part `constant` is Table 3, `varying` is Tables 4 and 5, and `dlbcl` is Table 13.
docs/evidence/papers.md says how the data and the protocol differ.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from experiments.common import print_table
from experiments.papers.holdout import (
    METHODS,
    Split,
    parse,
    predictions,
    print_dlbcl,
    print_scores,
    squared_errors,
)
from riskrace.data.simulated import load_scenario

#: The published scores in thousandths. Table 3 has axes (causes, data sets), and the others (causes, times).
_CONSTANT = {
    "WDR": [[190, 127, 170, 73, 132, 93], [184, 181, 168, 69, 131, 101]],
    "Fine-Gray": [[192, 150, 209, 117, 202, 193], [185, 193, 213, 124, 202, 208]],
    "forest": [[200, 122, 168, 86, 147, 130], [193, 176, 173, 88, 152, 140]],
}
_VARYING = {
    1: [[69, 176, 202, 217, 223], [60, 172, 201, 214, 222]],
    2: [[30, 86, 131, 166, 182], [42, 137, 213, 238, 227]],
    3: [[79, 190, 202, 207, 210], [74, 207, 218, 218, 219]],
    4: [[28, 76, 91, 100, 94], [20, 61, 91, 88, 85]],
    5: [[87, 167, 177, 161, 153], [91, 156, 172, 157, 151]],
    6: [[101, 150, 130, 118, 120], [109, 160, 131, 125, 125]],
}
_DLBCL = {
    "WDR": [[110, 172, 195, 202, 223, 223], [71, 134, 196, 205, 221, 247], [81, 110, 143, 145, 158, 157]],
    "Fine-Gray": [
        [108, 172, 195, 203, 224, 226],
        [72, 138, 200, 213, 231, 255],
        [87, 129, 163, 165, 168, 168],
    ],
    "forest": [[111, 168, 191, 199, 217, 223], [71, 135, 196, 207, 224, 244], [85, 113, 141, 151, 161, 161]],
}
#: Each figure of Table 3 rests on a single cohort of this size.
_PAPER_SUBJECTS = 2000


def constant(options: Any) -> None:
    """Table 3, with the standard error of the gap between our score and the paper's."""
    columns = {}
    for number in options.data:
        errors = _simulated(f"wdr{number}", 1800, 2000, options)
        terms = {method: np.concatenate(parts).mean(axis=2) for method, parts in errors.items()}
        scores = {
            f"{name}, published": np.array(rows)[:, number - 1] / 1000 for name, rows in _CONSTANT.items()
        }
        scores |= {method: values.mean(axis=0) for method, values in terms.items()}
        if (ours := terms.get(METHODS["paper_settings"])) is not None:
            error = ours.std(axis=0) * np.sqrt(1 / len(ours) + 1 / _PAPER_SUBJECTS)
            scores["standard error of ours less published"] = error
        columns[f"data {number}"] = {name: "{:.3f} / {:.3f}".format(*pair) for name, pair in scores.items()}
    print_table(pd.DataFrame(columns).rename_axis("Table 3: causes 1 / 2"))


def varying(options: Any) -> None:
    """Tables 4 and 5: delayed entry, and covariates that change twice."""
    for number in options.data:
        name = f"wdr{number}_varying"
        titles = [f"Table {4 + j}: data {number}, cause {1 + j}" for j in range(2)]
        errors = _simulated(name, 900, 1000, options)
        print_scores(titles, load_scenario(name).times, errors, {"WDR": _VARYING[number]})


def _simulated(name: str, train: int, test: int, options: Any) -> dict[str, list[np.ndarray]]:
    scenario, shrink = load_scenario(name), 5 if options.quick else 1
    replicates = range(options.replicates or 1)
    splits = [Split.simulated(scenario, train // shrink, test // shrink, k) for k in replicates]
    return squared_errors(splits, predictions("wdr", splits, options))


def main(argv: Sequence[str] | None = None) -> None:
    """Print our scores under the paper's."""
    options = parse(__doc__, ["constant", "varying", "dlbcl"], len(_VARYING), argv)
    if "constant" in options.part:
        constant(options)
    if "varying" in options.part:
        varying(options)
    if "dlbcl" in options.part:
        print_dlbcl("wdr", ["Table 13"] * 3, [0.5, 1, 1.5, 2, 2.5, 3], _DLBCL, options)


if __name__ == "__main__":
    main()
