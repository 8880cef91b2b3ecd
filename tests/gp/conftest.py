"""Settings for the Gaussian-process tests, whose time goes almost wholly into compiling."""

import jax
import pytest

from riskrace.runtime.devices import compute


@pytest.fixture(autouse=True, scope="module")
def quick_compilation():
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def float64():
    with compute("cpu", "float64"):
        yield
