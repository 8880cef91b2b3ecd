"""``task=benchmark``: time the main kinds of work on the chosen device and on the CPU, and compare them."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from riskrace.data.pairs import read_pair
from riskrace.data.simulated import load_scenario
from riskrace.errors import InputError, check_choice, check_integer
from riskrace.estimator.fitting import fit_table
from riskrace.estimator.model import computing
from riskrace.estimator.registry import build_model
from riskrace.estimator.survival import SurvivalEstimator
from riskrace.notices import collect_notices, notify
from riskrace.runtime.checkpoint import NO_CHECKPOINTS
from riskrace.runtime.devices import compute, local_devices
from riskrace.runtime.progress import show_progress
from riskrace.runtime.tables import write_csv
from riskrace.sampling.diagnostics import mcse
from riskrace.study.batches import program_of
from riskrace.study.driver import make_plan
from riskrace.tasks.result import Job, Result

FILES = ("benchmark.csv",)
_SCENARIO, _SUBJECTS = "wdr2_3d", 8
#: Random results agree if no risk differs by more than this many Monte Carlo errors.
_ERRORS = 5


class Outcome(NamedTuple):
    """How many units of work were done, and some risks. `error` is what one side may be off by."""

    units: int
    risks: np.ndarray
    error: Any


Work = Callable[[], Outcome]


def _fitted(model: SurvivalEstimator, X: pd.DataFrame, y: pd.DataFrame) -> SurvivalEstimator:
    fit_table(model, read_pair(X, y), check=False)
    return model


def _sweep(X: pd.DataFrame, y: pd.DataFrame, **where: Any) -> Work:
    model = build_model("wdr", warmup=200, draws=200, thin=1, chains=4, **where)

    def work() -> Outcome:
        with computing(_fitted(model, X, y)):
            risks = np.array(list(model.predictor_.traces(np.zeros((1, X.shape[1]))).values())).T
        error = _ERRORS * mcse(risks.reshape(model.chains, model.draws, -1))
        return Outcome(model.chains * model.fit_.info["sweeps"], risks.mean(axis=0), error)

    return work


def _prediction(X: pd.DataFrame, y: pd.DataFrame, **where: Any) -> Work:
    """Both sides predict from the same draws, which the CPU makes."""
    model = build_model("wdr", warmup=40, thin=1, **where | {"device": "cpu"})
    _fitted(model, X[:200], y[:200]).set_params(device=where["device"])
    return lambda: Outcome(len(X), model.predict_curves(X)[["cif", "lower", "upper"]].to_numpy(), 1e-4)


def _map(X: pd.DataFrame, y: pd.DataFrame, **where: Any) -> Work:
    settings = {"inference": "map", "max_steps": 400, "restarts": 1, "select": "none", "laplace": False}
    model = build_model("wdr", max_subrisks=2, **settings, **where)
    return lambda: Outcome(_fitted(model, X, y).fit_.info["steps"], model.predict(X[:_SUBJECTS]), 0.005)


def _gp(X: pd.DataFrame, y: pd.DataFrame, **where: Any) -> Work:
    model = build_model("gp", restarts=0, max_steps=10, draws=2, **where)
    return lambda: Outcome(_fitted(model, X, y).fit_.info["evaluations"], model.predict(X[:_SUBJECTS]), 0.005)


def _study(X: pd.DataFrame, y: pd.DataFrame, **where: Any) -> Work:
    """As many subjects in all as the other parts have, eight times over, in cohorts of 200."""
    model = build_model("wdr", warmup=200, draws=100, thin=2, chains=1, **where)
    plan, seeds = make_plan(model, load_scenario(_SCENARIO), 200, 1), np.arange(max(len(X) // 25, 8))
    with compute(model.device, model.precision):
        program = program_of(plan, local_devices(model.device), len(seeds), 2.0, None)

    def work() -> Outcome:
        with compute(model.device, model.precision):
            found = program.run(seeds, seeds, NO_CHECKPOINTS.next("the benchmark"))
        # Each replicate's chain holds 25 effective draws or more, and its band spans four deviations.
        error = np.sqrt((((found.upper - found.lower) / 4) ** 2).mean(axis=0) / 25 / len(seeds))
        return Outcome(len(seeds), found.estimate.mean(axis=0), _ERRORS * error)  # type: ignore[arg-type]

    return work


#: Each part's unit of work, and what prepares it.
PARTS: dict[str, tuple[str, Callable[..., Work]]] = {
    "sweep": ("sweep of a chain", _sweep),
    "prediction": ("row with bands", _prediction),
    "map": ("MAP step", _map),
    "gp": ("GP evidence and gradient", _gp),
    "study": ("replicate", _study),
}


def run(job: Job) -> Result:
    """Do each part twice on either side, and time the second, which compiles nothing."""
    config = job.config
    rows, parts = config["benchmark"]["rows"], config["benchmark"]["parts"]
    check_integer("benchmark.rows", rows, 200, 10_000_000)
    parts = parts if isinstance(parts, list) else [parts]
    for part in parts or [None]:
        check_choice("Each of benchmark.parts", part, PARTS)
    for key, value in {
        "load": config["load"],
        "data": config["data"]["name"] or config["data"]["path"],
    }.items():
        if value is not None:
            raise InputError(f"{key} does not apply to task=benchmark, which makes its own. Leave it out.")
    # In reverse, several CPU devices differ from the baseline even for work that takes only the first.
    chosen = local_devices(config["device"])[::-1]
    sides = tuple(local_devices("cpu")[:1]), tuple(chosen)
    config["precision"] = config["precision"] or "float32"
    data, lines = load_scenario(_SCENARIO).simulate(rows), []
    for part in parts:
        (unit, prepare), seconds, outcomes = PARTS[part], [], []
        for device in sides:
            with job.timed(part), collect_notices(), show_progress(False):
                work = prepare(
                    *data, device=device, precision=config["precision"], random_state=config["seed"]
                )
                work()
                started = time.perf_counter()
                outcomes.append(work())
                seconds.append((time.perf_counter() - started) / outcomes[-1].units)
        lines.append(
            (part, unit, 1e3 * seconds[0], 1e3 * seconds[1], seconds[0] / seconds[1], *agreement(*outcomes))
        )
    table = pd.DataFrame(lines, columns=["part", "unit", "cpu_ms", "device_ms", "speedup", "gap", "allowed"])
    table["agree"] = table["gap"] <= table["allowed"]
    write_csv(job.folder.staged("benchmark.csv"), table)
    if differing := ", ".join(table["part"][~table["agree"]]):
        message = (
            f"The device and the CPU disagree on: {differing}. Use device=cpu for such work, and report it."
        )
        notify("devices_disagree", message, level="warning")
    kind = chosen[0].device_kind
    headline = f"{len(chosen)} x {kind} against one CPU device, on {rows:,} rows in {config['precision']}:"
    summary = {
        "headline": f"{headline}\n{table.to_string(index=False, float_format='{:.3g}'.format)}",
        "devices": len(chosen),
        "device_kind": kind,
        "agree": not differing,
    }
    return Result(tables={"benchmark": table}, summary=summary)


def agreement(one: Outcome, other: Outcome) -> tuple[float, float]:
    """The gap between two sides' risks and the gap allowed, where the first is the most of the second."""
    gaps, allowed = map(
        np.ravel, np.broadcast_arrays(abs(one.risks - other.risks), np.hypot(one.error, other.error))
    )
    worst = np.argmax(np.nan_to_num(gaps / allowed, nan=np.inf))
    return float(gaps[worst]), float(allowed[worst])
