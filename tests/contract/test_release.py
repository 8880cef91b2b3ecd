"""Programs written against a release keep working, and its interrupted runs go on."""

import inspect
import json
import pkgutil
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest

import riskrace
from riskrace.config.resolving import resolve
from riskrace.runtime.checkpoint import Checkpoint
from tests.contract import release

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")

RELEASE = release.STORED / "4ef1b3c"
SIGNATURES, CONFIG, OUTPUTS = (
    json.loads((RELEASE / f"{name}.json").read_text(encoding="utf-8"))
    for name in ("signatures", "config", "outputs")
)

#: Defaults that were changed on purpose. Every value that the release took still means the same.
NEW_DEFAULTS = {
    "racing:DelegateRacingClassifier": {"warmup": "None", "thin": "None", "laplace": "None"},
    "racing:DelegateRacing": {"laplace": "None"},
    "hcrm:MixtureHazards": {"warmup": "None", "thin": "None"},
}


@pytest.mark.parametrize("owner", sorted({name.partition(":")[0] for name in SIGNATURES}))
def test_every_released_call_still_fits(owner):
    for name, then in SIGNATURES.items():
        if name.startswith(f"{owner}:"):
            found, changed = pkgutil.resolve_name(name), NEW_DEFAULTS.get(name, {})
            then = then and [[key, kind, changed.get(key, default)] for key, kind, default in then]
            assert then is None or breaks(then, release.parameters(found)) == [], name


def breaks(then, now):
    """The arguments that went, moved or changed, and the new ones that a caller would have to give."""
    positional = [one for one in then if one[1] != "KEYWORD_ONLY"]
    moved = [one for one, other in zip(positional, now, strict=False) if one[0] != other[0]]
    return (
        moved + [one for one in then if one not in now] + [x for x in now if x not in then and x[2] is None]
    )


def test_a_changed_signature_is_noticed():
    then = release.parameters(lambda x, y=1, *, z=2: None)
    assert not breaks(then, release.parameters(lambda x, y=1, w=0, *, z=2: None))
    for changed in (lambda x, w=0, y=1, *, z=2: 0, lambda x, y=1, *, z=3: 0, lambda x, y=1, *, z=2, w: 0):
        assert breaks(then, release.parameters(changed))


def test_the_errors_keep_their_bases():
    assert issubclass(riskrace.InputError, ValueError) and issubclass(riskrace.FitError, RuntimeError)
    assert issubclass(riskrace.Notice, UserWarning) and inspect.isfunction(riskrace.run)


def test_every_released_option_and_key_exists():
    for option, then in CONFIG.items():
        assert set(then) - set(release.keys(resolve(option))) == set(), option


def check_outputs(folder, kind):
    now = release.outputs(folder)
    for file, then in OUTPUTS[kind].items():
        if file.endswith(".csv"):
            assert now[file][: len(then)] == then, file
        else:
            assert set(then) - set(now[file]) == set(), file


@pytest.mark.parametrize("kind", release.INTERRUPTIONS)
def test_a_run_that_the_release_began_goes_on(kind, tmp_path, monkeypatch):
    shutil.copytree(RELEASE / kind / "checkpoints", tmp_path / ".checkpoints")
    load, loaded = Checkpoint.load, []

    def watched(saved, *arguments, **options):
        tree = load(saved, *arguments, **options)
        loaded.extend([] if tree is None else [saved.name])
        return tree

    monkeypatch.setattr(Checkpoint, "load", watched)
    stored = [name for name in stored_names(RELEASE / kind) if kind != "compare" or name == "a fold"]
    result = riskrace.run([*release.INTERRUPTIONS[kind][0], f"output={tmp_path}"])
    assert stored and sorted(name for name in loaded if name in stored) == sorted(stored)
    codes = {notice["code"] for notice in result.summary["notices"]}
    assert "resumed" in codes and not codes & {"other_checkpoints", "checkpoint_unusable"}
    assert not (tmp_path / ".checkpoints").exists()
    check_outputs(tmp_path, kind)

    then = pd.read_csv(RELEASE / kind / "uninterrupted.csv")
    if kind == "gp":  # the default noise is learnt now, so the old search only gave the new one its start
        then = riskrace.run([*release.INTERRUPTIONS[kind][0], f"output={tmp_path / 'whole'}"]).predictions[
            : len(then)
        ]
    now = pd.read_csv(tmp_path / release.RESULTS.get(kind, "predictions.csv"))[: len(then)]
    value = next(name for name in ("cif", "probability", "value") if name in then)
    # Rounding sends a chain its own way on another processor, by less than half of its posterior's interval.
    slack = (then["upper"] - then["lower"]) / 2 if kind in ("gibbs", "nuts", "classifier", "hcrm") else 2e-3
    assert (np.abs(now[value] - then[value]) <= slack).all()


def stored_names(folder):
    for file in folder.rglob("*.zip"):
        with zipfile.ZipFile(file) as archive:
            yield json.loads(archive.read("checkpoint.json"))["name"]


def test_the_other_tasks_keep_their_files_and_columns(tmp_path):
    for kind, settings in release.other_runs(tmp_path).items():
        check_outputs(riskrace.run([*settings, f"output={tmp_path / kind}"]).output, kind)
