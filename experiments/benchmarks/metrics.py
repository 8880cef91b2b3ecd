"""The time of each metric for one cause and horizon, as the rows grow, beside that of sorting the risks.

A fifth of the subjects enter late and a third are censored. Times include checking the outcomes.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from experiments.common import best_time, parser, print_table
from riskrace import metrics


def timings(n_rows: int) -> dict[str, float]:
    """Seconds for a cohort of this size."""
    rng = np.random.default_rng(0)
    rate, entry = rng.lognormal(size=n_rows), rng.random(n_rows) * (rng.random(n_rows) < 0.2)
    latent = rng.exponential(size=(n_rows, 2)) * np.c_[np.full(n_rows, 2), 1 / rate]
    y = pd.DataFrame({"entry": entry, "time": entry + latent.min(axis=1), "event": latent.argmin(axis=1)})
    predictions = np.c_[np.exp(-rate), -np.expm1(-rate)][..., None]
    seconds = {"argsort": best_time(partial(np.argsort, rate), 3)}
    for metric in (metrics.brier_score, metrics.auc, metrics.concordance_index):
        seconds[metric.__name__] = best_time(partial(metric, y, predictions, [1.0]), 1)
    return seconds


def main(argv: Sequence[str] | None = None) -> None:
    """Print seconds, and their ratios to the sort."""
    sizes = [100, 1000] if parser(__doc__).parse_args(argv).quick else [10_000, 100_000, 1_000_000]
    table = pd.DataFrame.from_dict({f"{size:,}": timings(size) for size in sizes}, orient="index")
    print_table(table.rename_axis("seconds, by rows"))
    print_table(table.div(table.pop("argsort"), axis=0).rename_axis("times argsort, by rows"))


if __name__ == "__main__":
    main()
