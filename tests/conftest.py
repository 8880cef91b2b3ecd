"""Settings and fixtures for the whole suite."""

import os
from importlib import import_module
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("riskrace", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("riskrace")


@pytest.fixture(scope="session")
def public_data():
    """Give the path of a public data file that the project may not ship, or skip the test."""
    folder = Path(os.environ.get("RISKRACE_DATA", Path(__file__).parents[2] / "shared" / "data"))

    def locate(name):
        if not (folder / name).exists():
            pytest.skip(f"{name} is not in the folder named by RISKRACE_DATA")
        return folder / name

    return locate


@pytest.fixture
def toy(monkeypatch, tmp_path):
    """Settings that choose the toy model, with its class registered and a scratch working folder."""
    from riskrace import storage

    target = "tests.toy.Exponential"
    import_module("tests.toy")
    registered = [*storage.registered_targets(), target]
    monkeypatch.setattr(storage, "registered_targets", lambda: registered)
    monkeypatch.chdir(tmp_path)
    return ["model=toy", f"model._target_={target}"]
