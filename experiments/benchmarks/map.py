"""Time inference=map on WDR data 4.

loop     the optimiser's inner loop against bare jax.grad steps on the same batches
hidden   the gradient of a row whose event time is hidden, in ordinary rows
stream   the riskrace command on Parquet files of some sizes: seconds and peak memory
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from experiments.common import best_time, parser, print_table
from racing import DelegateRacing
from racing.draws import stored_racing
from racing.map.fitting import batches_of
from racing.map.problem import RacingProblem
from racing.model.likelihood import Racing, log_likelihood
from racing.priors import Priors
from riskrace.cohort import Cohort
from riskrace.data.simulated import load_scenario
from riskrace.notices import collect_notices
from riskrace.optimise.ascent import ROUND_STEPS, Ascent
from riskrace.optimise.settings import Settings
from riskrace.runtime.devices import compute

PARTS = ("loop", "hidden", "stream")


def inner_loop(rows: int) -> pd.DataFrame:
    """Rounds with all their costs, and plain gradient descent on the likelihood in one compiled loop."""
    X, y = load_scenario("wdr4").simulate(rows)
    model, rounds = DelegateRacing(inference="map"), 3
    with compute("cpu", "float32"), batches_of(model, Cohort.of(X, y["time"], y["event"], 2)) as batches:
        problem = RacingProblem.of(batches.sample, Priors(), model.max_subrisks, model.shape)
        start, steps = problem.start(np.random.default_rng(0), batches.sample), rounds * ROUND_STEPS
        held_out = Settings.of(model, rows).held_out(rows, batches.count)
        parts = batches.blocks(range(batches.count - held_out))
        matrix = np.concatenate([np.asarray(block)[first:stop] for block, first, stop in parts])
        cohorts = jax.vmap(batches.packing.unpack)(matrix)[0]

        @jax.jit
        def bare(racing: Racing, cohorts: Cohort) -> Racing:
            def step(number: int, racing: Racing) -> Racing:
                batch = cohorts.take(number % len(matrix))
                gradient = jax.grad(lambda racing: log_likelihood(racing, batch).mean())(racing)
                return jax.tree.map(lambda value, slope: value + 1e-3 * slope, racing, gradient)

            return jax.lax.fori_loop(0, steps, step, racing)

        def ours() -> None:
            ascent = Ascent(problem, batches, held_out, 0)
            ascent.climb("timing", start, 0.03, cuts=rounds, rounds=rounds, until=steps)
            assert ascent.steps == steps

        racing = problem.racing(start, np)
        seconds = {
            "bare jax.grad": best_time(lambda: bare(racing, cohorts)),
            "inference=map": best_time(ours),
        }
        table = pd.Series(seconds).rename_axis("loop").to_frame("ms a step") * 1000 / steps
        table["million rows a second"] = batches.weights.mean() / table["ms a step"] / 1000
    return table.assign(ratio=table["ms a step"] / table["ms a step"].iloc[0])


def hidden_times(rows: int) -> pd.DataFrame:
    """The likelihood's gradient at a fitted mode, with every event's time hidden in one way or another."""
    X, y = load_scenario("wdr2").simulate(rows)
    X, y = X[y["event"] > 0], y[y["event"] > 0]
    with collect_notices():
        model = DelegateRacing(inference="map", select="none", restarts=1, laplace=False).fit(X, y)
    racing = jax.tree.map(lambda leaf: leaf[0], stored_racing(model.predictor_))
    design, times, cause = (
        model.terms_.design(X).matrix,
        y["time"].to_numpy() / model.predictor_.time_scale,
        y["event"].to_numpy(),
    )
    gradient = jax.jit(jax.grad(lambda racing, cohort: log_likelihood(racing, cohort).sum()))

    def seconds(step: float | None, cause: np.ndarray, causes: int = 2) -> float:
        lower = times if step is None else np.floor(times / step) * step if np.isfinite(step) else 0 * times
        kinds = {"interval"} if step else set()
        kinds |= {"unknown_cause"} if (cause < 0).any() else set()
        cohort = Cohort.of(design, lower, cause, causes, upper=lower + (step or 0), kinds=frozenset(kinds))
        own = jax.tree.map(lambda leaf: leaf[:causes], racing)
        return best_time(partial(gradient, *jax.device_put((own, cohort))), 20)

    with compute("cpu", "float32"):
        plain, one = seconds(None, cause), np.ones_like(cause)
        costs = {
            "one cause, any interval": seconds(1, one, 1) / seconds(None, one, 1),
            "unknown cause, any interval": seconds(1, -one) / plain,
            "steps of a twelfth of the median time": seconds(1 / 12, cause) / plain,
            "steps of a quarter": seconds(1 / 4, cause) / plain,
            "steps of the median time": seconds(1, cause) / plain,
            "unknown time": seconds(np.inf, cause) / plain,
        }
    return pd.Series(costs).rename_axis("hidden time").to_frame("ordinary rows")


def write_register(path: Path, rows: int) -> None:
    """A Parquet file in row groups of a million, which is Arrow's usual size."""
    scenario, step = load_scenario("wdr4"), min(rows, 1_000_000)
    with ExitStack() as stack:
        for seed in range(rows // step):
            X, y = scenario.simulate(step, seed)
            table = pa.Table.from_pandas(pd.concat([y, X], axis=1))
            if not seed:
                writer = pyarrow.parquet.ParquetWriter(path, table.schema, use_dictionary=False)
                stack.enter_context(writer)
            writer.write_table(table)
    X[:1000].to_parquet(path.with_name("new.parquet"))


def streamed(sizes: list[int], model: str, kept: Path | None) -> pd.DataFrame:
    results = {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = kept or Path(scratch)
        for rows in sizes:
            if not (path := folder / f"{rows}.parquet").exists():
                with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # a child inherits peak memory
                    pool.submit(write_register, path, rows).result()
            output = Path(scratch, str(rows))
            settings = [
                f"model={model}",
                "inference=map",
                "data.stream=true",
                f"data.path={path}",
                f"output={output}",
            ]
            command = [sys.executable, "-m", "riskrace", *settings, f"predict.path={folder / 'new.parquet'}"]
            cold = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}
            started = time.perf_counter()
            with subprocess.Popen(
                [*command, "progress=false"], env=cold, stdout=subprocess.DEVNULL
            ) as process:
                _, status, usage = os.wait4(process.pid, 0)
            if status:
                raise SystemExit(f"The fit to {rows:,} rows failed.")
            summary = json.loads((output / "summary.json").read_bytes())
            results[f"{rows:,}"] = {
                "seconds, whole command": time.perf_counter() - started,
                "seconds, read and fit": summary["timings"]["fit"],
                "CPU microseconds a row": (usage.ru_utime + usage.ru_stime) * 1e6 / rows,
                "peak GB": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
                "steps": summary["diagnostics"]["model"]["steps"],
            }
    return pd.DataFrame(results).T.rename_axis("rows")


def main(argv: list[str] | None = None) -> None:
    options = parser(__doc__)
    options.add_argument("--part", choices=PARTS, action="append", help="by default, all")
    options.add_argument("--model", default="deep_wdr", help="the model to stream")
    options.add_argument("--rows", type=int, nargs="+", default=[10**7, 10**8], help="the sizes to stream")
    options.add_argument("--folder", type=Path, help="keep the Parquet files here, and use them again")
    arguments = options.parse_args(argv)
    rows, parts = 6_000 if arguments.quick else 1_000_000, arguments.part or PARTS
    if "loop" in parts:
        print_table(inner_loop(rows))
    if "hidden" in parts:
        print_table(hidden_times(2048))
    if "stream" in parts:
        print_table(
            streamed([rows] if arguments.quick else arguments.rows, arguments.model, arguments.folder)
        )


if __name__ == "__main__":
    main()
