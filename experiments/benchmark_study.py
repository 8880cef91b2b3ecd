"""What a replicate of a study costs, beside one warm fit of the same model to the same data.

The single route simulates, fits and predicts through the estimator. The first replicate of the study is then
compared with it. Compilation is timed apart, for the study, and left out of both.
"""

import time
from typing import Any

import numpy as np
import pandas as pd

from experiments.common import parser, print_table
from riskrace.data.simulated import load_scenario
from riskrace.estimator.registry import build_model
from riskrace.notices import collect_notices
from riskrace.runtime.checkpoint import checkpoint
from riskrace.runtime.devices import compute, local_devices
from riskrace.study.batches import Program
from riskrace.study.driver import make_plan

#: Each model's scenario, rows and settings.
CASES: dict[str, tuple[str, int, dict[str, Any]]] = {
    "wdr": ("wdr2_3d", 256, {"chains": 1, "warmup": 500, "draws": 250, "thin": 2}),
    "gp": ("gp_competing", 64, {}),
    "hcrm": ("hcrm_two", 96, {"chains": 1, "warmup": 500, "draws": 250, "thin": 2}),
}


def measure(name: str, replicates: int, fits: int, batch: int | None) -> dict[str, Any]:
    """One line of the table."""
    source, rows, settings = CASES[name]
    model, scenario = build_model(name, **settings), load_scenario(source)
    plan, seeds = make_plan(model, scenario, rows), np.arange(replicates)
    with compute(model.device, model.precision):
        started = time.perf_counter()
        program = Program(plan, local_devices(model.device), replicates, 2.0, batch)
        compiled = time.perf_counter()
        outcome = program.run(seeds, seeds, checkpoint("the study"))
        each = (time.perf_counter() - compiled) / replicates
    subjects = pd.DataFrame(plan.design, columns=list(scenario.columns))

    def alone(seed: int) -> tuple[float, float, pd.DataFrame]:
        began = time.perf_counter()
        fitted = build_model(name, **settings, random_state=seed).fit(*scenario.simulate(rows, seed))
        between = time.perf_counter()
        curves = fitted.predict_curves(subjects, plan.times)
        return between - began, time.perf_counter() - began, curves

    for seed in range(fits):  # a fit's compiled shapes can depend on its data
        alone(seed)
    fitting, whole, curves = zip(*map(alone, range(fits)), strict=True)
    gaps = np.stack([one["cif"] for one in curves]) - outcome.estimate[:fits].reshape(fits, -1)
    return {
        "model": name,
        "failed": int((~outcome.ok).sum()),
        "compile (s)": compiled - started,
        "replicate (s)": each,
        "fit (s)": np.mean(fitting),
        "fit and curves (s)": np.mean(whole),
        "ratio": each / np.mean(whole),
        "mean gap": np.abs(gaps).mean(),
        "largest gap": np.abs(gaps).max(),
        "band width": (outcome.upper - outcome.lower)[:fits].mean(),
    }


def main(argv: list[str] | None = None) -> None:
    """Print the table."""
    options = parser(__doc__)
    options.add_argument("--models", nargs="+", choices=list(CASES), default=list(CASES))
    options.add_argument("--batch", type=int, help="as study.batch")
    arguments = options.parse_args(argv)
    replicates, fits = (8, 1) if arguments.quick else (100, 3)
    with collect_notices():
        lines = [measure(name, replicates, fits, arguments.batch) for name in arguments.models]
    print_table(pd.DataFrame(lines))


if __name__ == "__main__":
    main()
