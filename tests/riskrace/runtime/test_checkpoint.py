"""Checkpoints: when they are used, when they are not, and what they are called."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tqdm import tqdm

import riskrace
from riskrace.config.identity import run_identity
from riskrace.config.resolving import resolve
from riskrace.data import load_dataset
from riskrace.notices import collect_notices
from riskrace.runtime.checkpoint import Checkpoint, Checkpoints
from riskrace.runtime.devices import make_key
from riskrace.runtime.fingerprint import file_fingerprint, fingerprint
from riskrace.runtime.packaged import group_options
from riskrace.sampling import chains
from riskrace.tasks import fit
from tests.toy import Exponential

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")


def walk(key, state, scale):
    return state + scale * jax.random.normal(key), None


def run(folder=None, scale=1.0, seed=0):
    keys = jax.random.split(make_key(seed), 2)
    with collect_notices() as notices:
        _, kept = chains.run_chains(
            walk,
            keys,
            jnp.zeros(2),
            jnp.float32(scale),
            name="walk",
            draws=9,
            thin=3,
            checkpoints=Checkpoints(folder),
        )
    return kept, [notice.code for notice in notices]


@pytest.fixture
def interrupted(tmp_path, monkeypatch):
    """A folder with the checkpoint of chains that were stopped between two kept draws. Yields the steps."""
    monkeypatch.setattr(chains, "_CHUNK_SECONDS", 0.0)
    steps = []

    def update(bar, sweeps):
        steps.append(sweeps)
        if len(steps) == 13:
            raise KeyboardInterrupt

    monkeypatch.setattr(tqdm, "update", update)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path)
    return steps


def test_chains_go_on_from_where_they_stopped(interrupted, tmp_path):
    kept, notices = run(tmp_path)
    assert interrupted[13:] == [11] + [1] * 16
    assert notices == ["resumed"]
    np.testing.assert_array_equal(kept, run()[0])


def test_a_damaged_checkpoint_is_passed_over(interrupted, tmp_path):
    [file] = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-30])
    kept, notices = run(tmp_path)
    assert notices == ["checkpoint_unusable"]
    np.testing.assert_array_equal(kept, run()[0])


def test_a_full_disk_costs_only_the_checkpoint(tmp_path, monkeypatch):
    def fill_up(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fill_up)
    kept, notices = run(tmp_path)
    assert np.isfinite(kept).all() and notices == ["checkpoint_failed"]
    assert not list(tmp_path.iterdir())


def test_a_checkpoint_of_format_1_is_left_alone():
    file = Path(__file__).parents[2] / "stored" / "checkpoint-1.zip"
    with collect_notices() as notices:
        assert Checkpoint(file, "sampling", 10).load((0, {"kept": 0, "state": 0})) is None
    assert [notice.code for notice in notices] == ["checkpoint_unusable"] and file.exists()


def test_leaves_go_by_name(tmp_path):
    saved = Checkpoint(tmp_path / "state.zip", "sampling", 10)
    saved.save({"beta": 1, "gamma": 2})
    assert saved.load({"alpha": 0, "beta": 0}) is None
    assert saved.load({"gamma": 0, "beta": 0}) == {"beta": 1, "gamma": 2}


def test_a_fingerprint_tells_small_differences_apart():
    values = [
        *(np.zeros((2, 3)), np.zeros((3, 2)), np.zeros((2, 3), int), np.full((2, 3), 1e-300)),
        *(["a", "b"], ["ab"], [["a"], "b"], {"a": "b"}, 1, "1", None, Exponential, "Exponential"),
    ]
    assert len({fingerprint(value) for value in values}) == len(values)


def test_turns_and_scopes_keep_checkpoints_apart(tmp_path):
    def steps(data):
        own = Checkpoints(tmp_path).within(data)
        return own.next("step"), own.next("step")

    for number, saved in enumerate(steps(np.arange(3))):
        saved.save(number)
    assert [saved.load(0) for saved in steps(np.arange(3))] == [0, 1]
    assert [saved.load(0) for saved in steps(np.arange(1, 4))] == [None, None]


def test_a_changed_default_makes_another_run(monkeypatch):
    before = run_identity(resolve("seed=3"))
    assert before == run_identity(resolve(["seed=3", "progress=false"])) != run_identity(resolve("seed=4"))
    later = resolve("seed=3")
    monkeypatch.setitem(group_options("model")["wdr"], "max_subrisks", 7)
    later["model"]["max_subrisks"] = 7
    assert run_identity(later) != before


def test_a_fingerprint_is_the_same_in_another_process():
    value = "({'b': 'text', 'a': 1.5}, int)"
    program = f"from riskrace.runtime.fingerprint import fingerprint; print(fingerprint({value}))"
    said = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert said.stdout.strip() == fingerprint(({"a": 1.5, "b": "text"}, int))


def test_a_folders_fingerprint_follows_its_contents(tmp_path):
    (tmp_path / "part.csv").write_text("1")
    before = file_fingerprint(tmp_path)
    (tmp_path / "part.csv").write_text("1")
    assert file_fingerprint(tmp_path) == before
    (tmp_path / "part.csv").write_text("2")
    assert file_fingerprint(tmp_path) != before


@pytest.fixture
def attempt(toy, monkeypatch):
    """Run a toy fit that is interrupted unless it finds a checkpoint. Gives its folder, or None."""
    X, y = load_dataset("melanoma")
    X.join(y).to_csv("cohort.csv", index=False)
    monkeypatch.setattr(fit, "render_report", lambda *arguments, **options: "page")
    finish = Exponential.infer

    def stumble(model, training):
        saved = training.checkpoints.next("toy")
        if saved.load(0) is None:
            saved.save(1)
            raise KeyboardInterrupt
        return finish(model, training)

    def attempt(*overrides):
        try:
            return riskrace.run([*toy, "data.path=cohort.csv", *overrides]).output
        except KeyboardInterrupt:
            return None

    monkeypatch.setattr(Exponential, "infer", stumble)
    return attempt


def test_each_command_finds_its_own_default_folder(attempt):
    assert attempt("seed=1") is None and attempt("seed=2") is None
    assert attempt("seed=2", "progress=false").name == "cohort-toy-2"
    assert attempt("seed=1").name == "cohort-toy"
    assert not list(Path("outputs").glob("*/.*"))


def test_a_changed_file_or_setting_is_never_resumed(attempt):
    original = Path("cohort.csv").read_text()
    assert attempt("output=out") is None
    assert attempt("output=out", "+model.standardise=false") is None
    Path("cohort.csv").write_text(original.replace("76", "75", 1))
    assert attempt("output=out") is None
    Path("cohort.csv").write_text(original)
    assert "other_checkpoints" in (attempt("output=out") / "summary.json").read_text()
    assert len(list(Path("out/.checkpoints").iterdir())) == 2


def test_checkpoints_can_be_turned_off(attempt):
    assert attempt("checkpoint=false") is None and not Path("outputs").exists()
    with pytest.raises(riskrace.InputError, match="seconds between checkpoints"):
        attempt("checkpoint=-1")
