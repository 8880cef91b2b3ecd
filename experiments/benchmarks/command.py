"""The whole default command on each cohort, from the start of Python to the last file, beside Cox's.

The compilation cache is warmed by one run of each model on melanoma, so every other file is new to it.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.benchmarks.convergence_survey import BUNDLED, PUBLIC, load
from experiments.common import parser, print_table

COHORTS = (*BUNDLED, *PUBLIC, "colon_registry", "support2", "wdr1_3d:10000", "wdr1_3d:100000")


def command(folder: Path, *settings: str) -> tuple[float, dict[str, Any]]:
    """The seconds that the command takes in a new interpreter, and its summary. `folder` keeps the cache."""
    started = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", "riskrace", *settings, "output=out", "overwrite=true"],
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")},
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        said, (_, status, usage) = process.stdout and process.stdout.read(), os.wait4(process.pid, 0)
    if status:
        raise SystemExit(said)
    seconds, summary = (
        time.perf_counter() - started,
        json.loads((folder / "out" / "summary.json").read_bytes()),
    )
    return seconds, summary | {"gigabytes": usage.ru_maxrss / 1e6}


def main(argv: list[str] | None = None) -> None:
    """Print a line for each cohort."""
    options = parser(__doc__)
    options.add_argument("--data", nargs="+", default=COHORTS, help="a simulated one is NAME:ROWS")
    arguments, lines = options.parse_args(argv), []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for number, name in enumerate(["melanoma", *arguments.data[: 0 if arguments.quick else None]]):
            X, y = load(name)
            X.join(y).to_csv(folder / "cohort.csv", index=False)
            roles = [f"data.{role}={role}" for role in ("id", "entry", "upper") if role in y]
            seconds, summary = command(folder, "data.path=cohort.csv", *roles)
            complete = "upper" not in y and y["event"].notna().all() and y["event"].ge(0).all()
            cox = (
                command(folder, "data.path=cohort.csv", "model=cox", *roles)[0] if complete else float("nan")
            )
            fit, converged = summary["timings"]["fit"], summary["diagnostics"]["converged"]
            lines.append((name + ", empty cache" * (not number), len(X), seconds, fit, converged, cox))
            print(*lines[-1], flush=True)
    table = pd.DataFrame(lines, columns=["cohort", "rows", "command, s", "fit, s", "converged", "Cox, s"])
    print_table(table.assign(ratio=table["command, s"] / table["Cox, s"]))


if __name__ == "__main__":
    main()
