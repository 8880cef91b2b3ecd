"""`run_study`: check the settings, run the batches, and own up to failures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from riskrace.curves import KINDS, check_times
from riskrace.data.bundled import default_rows
from riskrace.data.design.covariates import Numeric
from riskrace.data.design.terms import Terms
from riskrace.data.limits import TABLE_CELLS, Limit
from riskrace.data.outcomes.validation import validate_outcomes
from riskrace.data.simulated import Scenario, load_scenario
from riskrace.errors import FitError, InputError, check_choice, check_integer, check_number
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.model import validate_settings
from riskrace.notices import collect_notices, notify
from riskrace.runtime.checkpoint import NO_CHECKPOINTS, Checkpoints
from riskrace.runtime.devices import compute, local_devices, short_of_memory
from riskrace.runtime.fingerprint import fingerprint
from riskrace.study.batches import program_of
from riskrace.study.paired import PairedStudy
from riskrace.study.replicate import Plan, ReplicateResult
from riskrace.study.scores import Study

#: The seed and size of a sample that no replicate sees. It gives the subjects to score, and the defaults.
_PILOT_SEED, _PILOT_ROWS = 2**31 - 1, 2000
#: A replicate's chains are short, so they are held to less than a single fit's.
_MOST_RHAT = 1.05

ESTIMATES = Limit(
    50_000_000,
    "estimates (replicates times subjects, curves and times)",
    "Use fewer of one of those, or split the replicates among runs with different seeds.",
)


def run_study(
    model: SurvivalEstimator,
    scenario: Scenario | str,
    *,
    replicates: int = 100,
    rows: int | None = None,
    subjects: Any = 16,
    times: Any = None,
    kinds: Sequence[str] = ("cif",),
    level: float = 0.95,
    max_draws: int | None = None,
    data_seed: int = 0,
    memory: float = 2.0,
    batch: int | None = None,
    checkpoints: Checkpoints = NO_CHECKPOINTS,
) -> Study:
    """Fit a model to many simulated cohorts, and compare its curves with the true ones.

    Replicate r is the fit with ``random_state + r`` to ``scenario.simulate(rows, data_seed + r)``.

    Parameters
    ----------
    model : estimator
        Its settings are used, and it is left as it is.
    scenario : Scenario or str
        A scenario, or the name of a bundled one.
    replicates, rows : int
        The number of cohorts, and of subjects in each: by default as in the named config, else 1,000.
    subjects : int or DataFrame
        The covariates at which the curves are scored, or how many new subjects to draw for that.
    times : array-like, optional
        By default the scenario's, else the quartiles of its event times.
    kinds, level, max_draws
        As in ``predict_curves``, with a list of kinds.
    memory : float
        The gigabytes that a batch may take on each device.
    batch : int, optional
        The most replicates that a core or an accelerator works on at a time.
    """
    _check_model(model)
    check_integer("study.replicates", replicates, 1, 10_000_000)
    for key, seed in (("data.seed", data_seed), ("seed", model.seed)):
        check_integer(key, seed, 0, _PILOT_SEED - replicates)
    check_number("study.memory", memory)
    if batch is not None:
        check_integer("study.batch", batch, 1)
    rows = default_rows(scenario if isinstance(scenario, str) else None) if rows is None else rows
    scenario = load_scenario(scenario) if isinstance(scenario, str) else scenario
    plan = make_plan(model, scenario, rows, subjects, times, kinds, level, max_draws)
    causes = range(1, scenario.n_causes + 1)
    curves = [(kind, cause) for kind in plan.kinds for cause in ([None] if kind == "survival" else causes)]
    ESTIMATES.check(replicates * len(plan.design) * len(curves) * len(plan.times), "The study")
    with compute("cpu", "float64"):
        truth = np.asarray(plan.truth())
    if not np.isfinite(truth).all():
        raise InputError("The scenario has no finite curves for some subjects. Check their covariates.")

    numbers = np.arange(replicates)
    data_seeds, seeds = data_seed + numbers, model.seed + numbers
    # A run is named by its config, which does not tell when a function or a saved model has been changed.
    name = "the study" if scenario.spelt_out else f"the study {fingerprint(truth.round(6))}"
    advice = "Lower study.memory, study.batch or data.rows."
    at_once = rows if plan.pure_fit() is None else rows * replicates
    with compute(model.device, model.precision, at_once), short_of_memory(advice):
        program = program_of(plan, local_devices(model.device), replicates, memory, batch)
        outcome = program.run(data_seeds, seeds, checkpoints.next(name))
    summary = {
        "replicates": replicates,
        **_count_failures(outcome),
        "rows": rows,
        "subjects": len(plan.design),
        "start": plan.start,
        "times": plan.times.tolist(),
        "level": level,
        "devices": len(program.devices),
        "batch": program.batch,
        "gigabytes": program.gigabytes,
    }
    listing = {"replicate": numbers, "data_seed": data_seeds, "seed": seeds}
    listing |= {name: getattr(outcome, name) for name in ("events", "rhat", "ess", "converged", "ok")}
    scored = pd.DataFrame(plan.design, columns=list(scenario.columns))
    return Study(scored, pd.DataFrame(listing), summary, curves, plan.times, truth, outcome)


def run_paired_study(
    models: Mapping[str, SurvivalEstimator], scenario: Scenario | str, **settings: Any
) -> PairedStudy:
    """`run_study` for several named models on the same cohorts. The first is the others' reference."""
    if not isinstance(models, Mapping) or not models:
        raise InputError('models must name some estimators, as in {"cox": CauseSpecificCox()}.')
    kinds = (load_scenario(scenario) if isinstance(scenario, str) else scenario).kinds
    for model in models.values():
        _check_model(model).check_outcomes(kinds)
    studies = {}
    for name, model in models.items():
        with collect_notices() as notices:
            studies[str(name)] = run_study(model, scenario, **settings)
        for notice in notices:
            own = f"{name}: " * notice.code.endswith("_replicates")
            notify(notice.code, own + notice.message, notice.count, notice.level)
    return PairedStudy(studies)


def _check_model(model: object) -> SurvivalEstimator:
    if not isinstance(model, SurvivalEstimator):
        raise InputError(f"{type(model).__name__} predicts no curves, so it cannot take part in a study.")
    validate_settings(model)
    return model


def make_plan(
    model: SurvivalEstimator,
    scenario: Scenario,
    rows: int,
    subjects: Any = 16,
    times: Any = None,
    kinds: Sequence[str] = ("cif",),
    level: float = 0.95,
    max_draws: int | None = None,
) -> Plan:
    """Settle what the replicates share. The arguments are those of `run_study`."""
    check_integer("data.rows", rows, 2)
    TABLE_CELLS.check(rows * (len(scenario.columns) + 2), f"data.rows={rows}")
    check_number("predict.level", level, below=1)
    if max_draws is not None:
        check_integer("predict.max_draws", max_draws, 1)
    kinds = list(kinds) if pd.api.types.is_list_like(kinds) else [kinds]  # type: ignore[list-item]
    for kind in kinds or [None]:  # type: ignore[list-item]
        check_choice("Each of study.kinds", kind, KINDS)
    model.check_outcomes(scenario.kinds)
    drawn = not pd.api.types.is_list_like(subjects)
    if drawn:
        check_integer("study.subjects", subjects, 1, _PILOT_ROWS)

    X, y = scenario.simulate(_PILOT_ROWS, _PILOT_SEED)
    with collect_notices():
        event_times = validate_outcomes(y, causes=range(1, scenario.n_causes + 1)).event_times()
        encoding = Terms.learn(X).covariates
    if not len(event_times):
        raise InputError(f"The scenario gave no timed event in {_PILOT_ROWS:,} subjects. Follow them longer.")
    design = X.head(subjects if X.shape[1] else 1).to_numpy(float) if drawn else scenario.as_design(subjects)
    if not len(design):
        raise InputError("There are no subjects to score.")
    if times is None:
        times = np.quantile(event_times, [0.25, 0.5, 0.75]) if scenario.times is None else scenario.times
    times, start = np.unique(check_times(times, "predict.times")), scenario.observation.first_entry
    if times[0] <= start:
        raise InputError(f"predict.times must be later than {start:g}, when follow-up starts.")
    if times[-1] > (end := scenario.observation.end or np.inf):
        notify("extrapolation", f"Follow-up ends at {end:g}, so scores at later times judge extrapolation.")
    numeric = tuple(one for one in encoding if isinstance(one, Numeric))
    return Plan(
        model, scenario, rows, design, start, times, tuple(dict.fromkeys(kinds)), level, max_draws, numeric
    )


def _count_failures(outcome: ReplicateResult) -> dict[str, int]:
    """Count the replicates that failed or mixed poorly, and say what that does to the scores."""
    total, failed = len(outcome.ok), int((~outcome.ok).sum())
    unmixed, eventless = (
        int((outcome.ok & (outcome.rhat > _MOST_RHAT)).sum()),
        int((outcome.events == 0).sum()),
    )
    advice = "Fit one alone, with its data.seed and seed, to see why."
    if eventless:
        advice = f"{eventless:,} had no event at all: raise data.rows."
    if failed == total:
        raise FitError(f"Every replicate failed. {advice}")
    if failed:
        notify(
            "failed_replicates",
            f"{failed:,} of {total:,} replicates failed and are in no score, which may flatter the model. "
            f"Counted as misses, they would multiply each coverage by {1 - failed / total:.3g}. {advice}",
            failed,
            level="warning",
        )
    if unmixed:
        notify(
            "unmixed_replicates",
            f"{unmixed:,} of {total:,} replicates have an R-hat above {_MOST_RHAT}. They are in the scores. "
            "Raise inference.warmup and inference.thin to judge the model rather than its sampler.",
            unmixed,
            level="warning",
        )
    return {"failed": failed, "unmixed": unmixed, "converged": int(outcome.converged.sum())}
