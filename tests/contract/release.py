"""Records what a release offers and what it leaves behind when interrupted, for `test_release`.

``python -m tests.contract.release NAME`` writes tests/stored/NAME. Run it once, in a checkout of the release.
"""

import inspect
import json
import shutil
import sys
import tempfile
from importlib import import_module, resources
from pathlib import Path
from types import FunctionType, MethodType
from unittest.mock import patch

import pandas as pd
from tqdm import tqdm

import riskrace
from riskrace.config.resolving import resolve

STORED = Path(__file__).parents[1] / "stored"

#: Every import that the manual shows.
NAMES = {
    "riskrace": "run Result load InputError FitError Notice",
    "racing": "DelegateRacing DelegateRacingClassifier",
    "racing.distribution": "RacingOutcome observations racing_prior",
    "racing.priors": "Priors",
    "gp": "GPSurvival GPHazard WeibullHazards",
    "hcrm": "MixtureHazards",
    "hcrm.priors": "Priors",
    "riskrace.baselines": "AalenJohansen aalen_johansen aalen_johansen_se",
    "riskrace.metrics": "brier_score integrated_brier_score ipa auc concordance_index calibration_curve",
    "riskrace.data": "load_dataset read_table",
    "riskrace.data.simulated": "Scenario load_scenario",
    "riskrace.study": "run_study Study",
    "riskrace.curves": "Curves",
    "riskrace.estimator": "SurvivalEstimator",
    "riskrace.posterior": "Fit Parameter",
}
OURS = ("riskrace", "racing", "gp", "hcrm")

MELANOMA = ["data=melanoma", "data.covariates=[ulcer,thickness]"]
CHAINS = ["inference.chains=2", "inference.warmup=60", "inference.draws=40", "inference.thin=2"]
RACING = [*MELANOMA, "model.max_subrisks=2"]

#: For each kind of checkpoint: the settings, the label of a progress bar, and its update that is interrupted.
INTERRUPTIONS = {
    "gibbs": ([*RACING, *CHAINS], "sampling", 4),
    "nuts": ([*RACING, "inference=nuts", *CHAINS], "sampling", 4),
    "classifier": (["model=wdr_classifier", *RACING, *CHAINS], "sampling", 4),
    "hcrm": (["model=hcrm", *MELANOMA, *CHAINS], "sampling 3", 3),
    "map": ([*RACING, "inference=map"], "pruning", 3),
    "gp": (["model=gp", *MELANOMA], "optimising", 30),
    "compare": (
        ["task=compare", *MELANOMA, "compare.models=[weibull,aalen_johansen]"],
        "cross-validating",
        5,
    ),
    "study": (["task=study", "model=weibull", "data=gp_weibull", "study.replicates=12"], "studying", 3),
}
RESULTS = {"compare": "metrics.csv", "study": "scores.csv"}


def parameters(function):
    """The name, kind and default of each argument."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
        if one.name not in ("self", "cls")
    ]


def signatures():
    """Each public function and class, and each public member that one of our classes defines."""
    found = {}
    for module, names in NAMES.items():
        for name in names.split():
            value = getattr(import_module(module), name)
            if not (
                isinstance(value, type) and issubclass(value, Exception) and "__init__" not in vars(value)
            ):
                found[f"{module}:{name}"] = parameters(value)
            for owner in getattr(value, "__mro__", ()):
                for member in vars(owner) if owner.__module__.partition(".")[0] in OURS else ():
                    if not member.startswith(("_", "set_")) and hasattr(value, member):
                        method = getattr(value, member)
                        found[f"{module}:{name}.{member}"] = (
                            parameters(method) if isinstance(method, FunctionType | MethodType) else None
                        )
    return found


def keys(section, prefix=""):
    """The dotted keys of nested dicts. Lists of dicts count as one dict."""
    for item in section if isinstance(section, list) else [section]:
        for name, value in item.items() if isinstance(item, dict) else ():
            yield prefix + name
            yield from keys(value, f"{prefix}{name}.")


def config_keys():
    """The keys under each option of each group, less those that they all have."""
    common, found = set(keys(resolve())), {}
    for group in ("task", "model", "inference", "data", "experiment"):
        for file in sorted((resources.files("riskrace_configs") / group).iterdir(), key=lambda one: one.name):
            option = f"{group}={file.name.removesuffix('.yaml')}"
            own = {key for key in keys(resolve(option)) if not key.startswith("data.scenario.")}
            found[option] = sorted(own - common)
    return {"seed=0": sorted(common), **found}


def outputs(folder):
    """The files of a run, with the columns of each table and the keys of the summary."""
    found = {file.name: [] for file in folder.glob("[!.]*")}
    found |= {file.name: list(pd.read_csv(file, nrows=0)) for file in folder.glob("*.csv")}
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    return found | {"summary.json": sorted(key for key in set(keys(summary)) if key.count(".") < 2)}


def other_runs(scratch):
    """Runs whose files no interrupted one has."""
    X, y = riskrace.data.load_dataset("melanoma")
    rows = X[["ulcer"]].join(y.assign(event=y["event"].mask(y.index == 4)))
    rows.assign(id=rows.index + 100).to_csv(scratch / "cohort.csv", index=False)
    fit = [f"data.path={scratch / 'cohort.csv'}", "data.id=id", "model.max_subrisks=2", "inference=map"]
    return {
        "imputed": fit,
        "predict": ["task=predict", f"load={scratch / 'imputed'}", f"predict.path={scratch / 'cohort.csv'}"],
        "stack": [*INTERRUPTIONS["compare"][0], "compare.folds=3", "compare.stack=true"],
    }


def interrupt(settings, label, count, output):
    updates = []

    def update(bar, amount=1):
        updates.extend([amount] if bar.desc.removesuffix(": ") == label else [])
        if len(updates) == count:
            raise KeyboardInterrupt

    with patch.object(tqdm, "update", update):
        try:
            riskrace.run([*settings, f"output={output}", "progress=true"])
        except KeyboardInterrupt:
            return
    raise AssertionError(f"{settings} ended before it could be interrupted")


def record(folder, scratch):
    files = {}
    for kind, (settings, label, count) in INTERRUPTIONS.items():
        interrupt(settings, label, count, scratch / "stopped" / kind)
        shutil.copytree(scratch / "stopped" / kind / ".checkpoints", folder / kind / "checkpoints")
        output = riskrace.run([*settings, f"output={scratch / kind}"]).output
        files[kind] = outputs(output)
        result = pd.read_csv(output / RESULTS.get(kind, "predictions.csv"))
        result.head(60).to_csv(folder / kind / "uninterrupted.csv", index=False, float_format="%.6g")
    for kind, settings in other_runs(scratch).items():
        files[kind] = outputs(riskrace.run([*settings, f"output={scratch / kind}"]).output)
    surface = {"signatures": signatures(), "config": config_keys(), "outputs": files}
    for name, section in surface.items():
        lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in section.items())
        (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")


if __name__ == "__main__":
    (STORED / sys.argv[1]).mkdir()
    with tempfile.TemporaryDirectory() as directory:
        record(STORED / sys.argv[1], Path(directory))
