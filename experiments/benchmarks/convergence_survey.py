"""How many default fits of delegate racing converge, and whether their seeds agree.

The cohorts are the public ones and WDR data 1 to 6. "Seeds apart" is the largest difference between two
seeds' predictions for 20 rows, in units of the Monte Carlo error that their verdicts state.
"""

import time
from itertools import combinations

import numpy as np
import pandas as pd

from experiments.common import data_file, parser, print_table
from racing import DelegateRacing
from riskrace.data import load_dataset
from riskrace.data.simulated import load_scenario
from riskrace.notices import collect_notices

BUNDLED = ("melanoma", "mgus2", "pbcseq")
PUBLIC = (
    "bmt",
    "dlbcl",
    "ebmt",
    "ebmt_registry",
    "colon_trial",
    "follic",
    "hd",
    "breast_development",
    "breast_validation",
    "abortion",
    "bcdeter",
)
SIMULATED = tuple(f"wdr{number}" for number in range(1, 7))


def load(name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The covariates and outcomes of a cohort. A simulated one has 2,000 rows, or is NAME:ROWS."""
    if name in BUNDLED:
        return load_dataset(name)
    if name.startswith(SIMULATED):
        scenario, _, rows = name.partition(":")
        return load_scenario(scenario).simulate(int(rows or 2000), 0)
    table = pd.read_csv(data_file(f"{name}.csv"))
    table = table.drop(
        columns=["fold", "centre", "status", "subgroup"], errors="ignore"
    )  # the last is the cause
    table = table.rename(columns={"left": "time", "right": "upper"})
    outcomes = table.columns.intersection(["entry", "time", "upper", "event"])
    return table.drop(columns=outcomes), table[outcomes]


def main(argv: list[str] | None = None) -> None:
    """Print a line for each cohort."""
    options = parser(__doc__)
    options.add_argument("--data", nargs="+", default=[*BUNDLED, *PUBLIC, *SIMULATED])
    options.add_argument("--seeds", type=int, default=3)
    options.add_argument("--max-seconds", type=float, default=DelegateRacing().max_seconds)
    arguments, lines = options.parse_args(argv), []
    for name in arguments.data[:1] if arguments.quick else arguments.data:
        (X, y), fits, started = load(name), [], time.perf_counter()
        with collect_notices():
            for seed in range(arguments.seeds):
                fits.append(DelegateRacing(random_state=seed, max_seconds=arguments.max_seconds).fit(X, y))
            seconds = (time.perf_counter() - started) / len(fits)
            risks = [(fit.predict(X.dropna()[:20])[:, 1:], fit.diagnostics_["max_mcse"]) for fit in fits]
        gaps = [
            abs(one[0] - other[0]).max() / np.hypot(one[1], other[1]) for one, other in combinations(risks, 2)
        ]
        lines.append(
            {
                "cohort": name,
                "rows": len(X),
                "converged": sum(fit.diagnostics_["converged"] for fit in fits),
                "sweeps": ", ".join(str(fit.fit_.info["sweeps"]) for fit in fits),
                "R-hat": f"{max(fit.diagnostics_['max_rhat'] for fit in fits):.3f}",
                "seeds apart": max(gaps, default=np.nan),
                "s a fit": seconds,
            }
        )
        print(*lines[-1].values(), flush=True)
    print_table(table := pd.DataFrame(lines))
    print(f"{table['converged'].sum()} of {len(table) * arguments.seeds} fits converged.")


if __name__ == "__main__":
    main()
