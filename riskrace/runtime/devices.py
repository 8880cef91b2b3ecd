"""Where and in which precision a model computes."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
from jaxtyping import PRNGKeyArray

from riskrace.errors import InputError, check_choice

DEVICES = ("auto", "cpu", "gpu", "tpu")
PRECISIONS = ("float32", "float64")

F = TypeVar("F", bound=Callable[..., Any])


def local_devices(device: str) -> list[jax.Device]:
    """This process's devices of one kind. ``auto`` takes an accelerator if there is one."""
    check_choice("device", device, DEVICES)
    try:
        return jax.local_devices(backend=None if device == "auto" else device)
    except RuntimeError:
        found = ", ".join(sorted({"cpu", jax.default_backend()}))
        extra = "cuda" if device == "gpu" else device
        raise InputError(
            f"device={device} is not available. Devices found: {found}. "
            f"Use device=auto, or install riskrace with its '{extra}' extra."
        ) from None


@contextmanager
def compute(device: str, precision: str) -> Iterator[jax.Device]:
    """Run a block on a device, in a precision, with full-precision matrix products."""
    check_choice("precision", precision, PRECISIONS)
    chosen = local_devices(device)[0]
    if precision == "float64" and chosen.platform == "tpu":
        raise InputError("A TPU computes in float32 only. Use precision=float32, or device=cpu.")
    with (
        jax.enable_x64(precision == "float64"),
        jax.default_device(chosen),
        jax.default_matmul_precision("highest"),
    ):
        yield chosen


def precise(function: F) -> F:
    """A function whose matrix products are in full precision, which is no accelerator's default."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return wrapped  # type: ignore[return-value]


def make_key(seed: int) -> PRNGKeyArray:
    """A Philox key, whose variates cost a fraction of the default generator's on a CPU."""
    return jax.random.key(seed, impl="philox4x32")
