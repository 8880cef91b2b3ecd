"""Whole commands beside their plainer twins: big MAP fits, random effects, and Gaussian processes.

Each model is first run on melanoma, so that only the file is new to the compilation cache.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks.command import command
from experiments.common import data_file, parser, print_table
from riskrace import load
from riskrace.data.simulated import load_scenario

PARTS = ("map", "levels", "centres", "gp")
_SCENARIO = "wdr4"


def jobs(part: str, folder: Path, shrink: int) -> Iterator[tuple[str, list[str]]]:
    """Write a part's file, and give the settings of each run on it."""

    def written(rows: int, scenario: str = _SCENARIO, levels: int = 0) -> str:
        X, y = load_scenario(scenario).simulate(max(rows // shrink, 100), rows)
        if levels:
            X["site"] = pd.Series(np.random.default_rng(0).integers(levels, size=len(X))).map("s{}".format)
        X.join(y).to_parquet(folder / "rows.parquet")
        return "data.path=rows.parquet"

    if part == "map":
        plain = [written(1_500_000), "inference=map"]
        yield "map", plain
        yield "map, no report", [*plain, "report=false"]
        yield "map, score gradient", [*plain, "inference.gradient=score"]
    elif part == "levels":
        plain = [written(1_000_000, levels=max(2000 // shrink, 40)), "inference=map"]
        yield "map without the category", [*plain, "data.formula=. - site"]
        yield "map with 2,000 levels", plain
    elif part == "centres":
        plain = [f"data.path={data_file('icu.csv')}"]
        yield "icu without its centres", [*plain, "data.formula=. - centre"]
        yield "icu", plain
    else:
        for rows in (400, 4000):
            yield f"gp, {rows} rows", [written(rows, "wdr2_3d"), "model=gp"]


def error(model: Path) -> float:
    """The mean absolute error of a saved model's risks for new rows."""
    scenario = load_scenario(_SCENARIO)
    X = scenario.simulate(2000, 1)[0]
    return float(
        abs(load(model).predict(X, scenario.times) - scenario.true_cumulative_incidence(X, scenario.times))[
            :, 1:
        ].mean()
    )


def main(argv: list[str] | None = None) -> None:
    """Print a line for each run."""
    options = parser(__doc__)
    options.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    arguments, lines = options.parse_args(argv), []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for part in arguments.parts:
            command(folder, {"gp": "model=gp", "centres": "model=wdr"}.get(part, "inference=map"))
            for name, settings in jobs(part, folder, 500 if arguments.quick else 1):
                seconds, summary = command(folder, *settings)
                found = summary["timings"]["fit"], summary["gigabytes"], summary["diagnostics"]["converged"]
                lines.append((name, seconds, *found, error(folder / "out") if part == "map" else np.nan))
                print(*lines[-1], summary["timings"], flush=True)
    print_table(pd.DataFrame(lines, columns=["job", "command, s", "fit, s", "GB", "converged", "error"]))


if __name__ == "__main__":
    main()
