"""Replicates a second of a study, against a loop of ordinary fits with the same settings.

Each side runs twice, and the second run is timed, so neither is charged for compiling.
"""

from functools import partial
from typing import Any

import pandas as pd

from experiments.common import best_time, parser, print_table
from riskrace.data.simulated import load_scenario
from riskrace.estimator.registry import build_model
from riskrace.notices import collect_notices
from riskrace.study import run_study

_CHAINS = {"chains": 1, "warmup": 500, "draws": 250, "thin": 2}
#: Each model's scenario, rows and settings.
CASES: dict[str, tuple[str, int, dict[str, Any]]] = {
    "wdr": ("wdr2_3d", 256, _CHAINS),
    "gp": ("gp_competing", 64, {}),
    "hcrm": ("hcrm_two", 96, _CHAINS),
}
_LOOPED = 4


def _loop(model: Any, source: str, rows: int) -> None:
    for seed in range(_LOOPED):
        X, y = load_scenario(source).simulate(rows, seed)
        model.fit(X, y).predict_curves(X[:16])


def main(argv: list[str] | None = None) -> None:
    """Print the table."""
    options = parser(__doc__)
    options.add_argument("--models", nargs="+", choices=list(CASES), default=list(CASES))
    options.add_argument("--replicates", type=int, default=64)
    arguments, lines = options.parse_args(argv), []
    replicates = 8 if arguments.quick else arguments.replicates
    for name in arguments.models:
        source, rows, settings = CASES[name]
        model = build_model(name, **settings)
        with collect_notices():
            study = replicates / best_time(
                partial(run_study, model, source, rows=rows, replicates=replicates), 1
            )
            loop = _LOOPED / best_time(partial(_loop, model, source, rows), 1)
        lines.append((name, rows, study, loop, study / loop))
    print_table(pd.DataFrame(lines, columns=["model", "rows", "replicates a second", "in a loop", "ratio"]))


if __name__ == "__main__":
    main()
