"""Measure the memory that a large prediction with bands takes beyond its result."""

import resource
import sys

import numpy as np
import pandas as pd

import riskrace
from experiments.common import parser, print_table
from racing import DelegateRacing
from riskrace.data import load_dataset
from riskrace.notices import collect_notices


def peak_megabytes() -> float:
    """The most memory that this process has held so far."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main(argv: list[str] | None = None) -> None:
    options = parser(__doc__)
    options.add_argument("--model", help="a model.zip fitted to melanoma; by default one is fitted")
    options.add_argument("--draws", type=int, default=4, help="the draws used for the large table")
    arguments = options.parse_args(argv)
    X, y = load_dataset("melanoma")
    times, lines = np.linspace(0.1, 10, 100), []
    with collect_notices():
        if arguments.model:
            model = riskrace.load(arguments.model)
        else:
            model = DelegateRacing(warmup=20, draws=10, thin=1) if arguments.quick else DelegateRacing()
            model.fit(X, y)
        # A peak cannot be reset, so the smaller result comes first.
        for rows, draws in (
            (200, model.fit_.draws),
            (1_000 if arguments.quick else 300_000, arguments.draws),
        ):
            table = model.predict_curves(X.sample(rows, replace=True, random_state=0), times, max_draws=draws)
            result, peak = table.memory_usage().sum() / 1e6, peak_megabytes()
            lines.append((rows, draws, result, peak, peak - result))
    print_table(pd.DataFrame(lines, columns=["rows", "draws", "result, MB", "process, MB", "beyond, MB"]))


if __name__ == "__main__":
    main()
