"""Settings and fixtures for the whole suite."""

import os
from importlib import import_module, metadata
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_numpy_rank_promotion", "raise")

# Most of the suite's time is compilation, which XLA's older emitters do faster. Later versions lack the flag.
# Set XLA_FLAGS, even to nothing, to test with the compiler as it comes.
if metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

# Workers, subprocesses and later runs share what has been compiled.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "xla"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

settings.register_profile("riskrace", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("riskrace")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests that slow.txt lists."""
    lines = Path(__file__).with_name("slow.txt").read_text(encoding="utf-8").splitlines()
    listed = [line.split() for line in lines if not line.startswith("#")]
    for item in items:
        if any(item.nodeid.startswith(f"tests/{file}::") and text in item.name for file, text in listed):
            item.add_marker(pytest.mark.slow)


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
    from riskrace.estimator import storage

    target = "tests.toy.Exponential"
    import_module("tests.toy")
    registered = [*storage.registered_targets(), target]
    monkeypatch.setattr(storage, "registered_targets", lambda: registered)
    monkeypatch.chdir(tmp_path)
    return ["model=toy", f"model._target_={target}"]
