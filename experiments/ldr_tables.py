"""Tables 2 to 8 of Zhang and Zhou (2018): Brier scores of Lomax delegate racing and its peers.

The part `synthetic` is Tables 2 to 5, on the authors' two files (with --quick, on cohorts from the same
recipes). `dlbcl` is Tables 6 to 8. docs/evidence/racing_tables.md says how the data and the protocol differ.
"""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from experiments.common import data_file
from experiments.holdout import Split, parse, print_dlbcl, print_scores, squared_errors
from riskrace.data.simulated import load_scenario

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
    print_scores(titles, scenario.times, squared_errors("ldr", splits, options), _SYNTHETIC[number])


def main(argv: Sequence[str] | None = None) -> None:
    """Print our scores under the paper's."""
    options = parse(__doc__, ["synthetic", "dlbcl"], len(_SYNTHETIC), argv)
    for number in options.data if "synthetic" in options.part else ():
        synthetic(number, options)
    if "dlbcl" in options.part:
        print_dlbcl("ldr", ["Table 6", "Table 7", "Table 8"], [1, 2, 3, 4, 5, 6], _DLBCL, options)


if __name__ == "__main__":
    main()
