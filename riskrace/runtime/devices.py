"""Where and in which precision a model computes."""

import functools
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import equinox as eqx
import jax
import jaxlib
from jaxtyping import PRNGKeyArray

from riskrace.errors import FitError, InputError, check_choice
from riskrace.notices import Notice, notify

DEVICES = ("auto", "cpu", "gpu", "tpu")
PRECISIONS = ("float32", "float64")
#: On fewer rows, an accelerator saves less time than it takes to compile for.
LEAST_ROWS = 50_000

T = TypeVar("T")
R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])

_NO_MEMORY = re.compile("RESOURCE_EXHAUSTED|out of memory|bad_alloc", re.IGNORECASE)


def local_devices(device: str | tuple[jax.Device, ...]) -> list[jax.Device]:
    """This process's devices of one kind, or those given.

    ``auto`` takes the kind in use, which is an accelerator if there is one.
    """
    if isinstance(device, tuple):
        return list(device)
    check_choice("device", device, DEVICES)
    try:
        chosen = jax.default_device.value
        return jax.local_devices(backend=getattr(chosen, "platform", chosen) if device == "auto" else device)
    except RuntimeError:
        found = ", ".join(sorted({"cpu", jax.default_backend()}))
        extra = "cuda" if device == "gpu" else device
        raise InputError(
            f"device={device} is not available. Devices found: {found}. "
            f"Use device=auto, or install riskrace with its '{extra}' extra."
        ) from None


class NoMemoryError(FitError):
    """The memory ran out. What was done until then still holds."""


@contextmanager
def short_of_memory(advice: str) -> Iterator[None]:
    """If a block runs out of memory, on the host or on a device, say what to lower."""
    try:
        yield
    except (MemoryError, RuntimeError, ValueError) as error:
        ours = isinstance(error, FitError | InputError)
        if ours or not (isinstance(error, MemoryError) or _NO_MEMORY.search(str(error))):
            raise
        raise NoMemoryError(f"The memory ran out. {advice}") from error


@contextmanager
def compute(device: str, precision: str, rows: float = math.inf) -> Iterator[jax.Device]:
    """Run a block on a device, in a precision, with full-precision matrix products.

    ``auto`` takes the CPU for what an accelerator cannot do, and for work on few `rows`.
    """
    check_choice("precision", precision, PRECISIONS)
    chosen = local_devices(device)[0]
    if precision == "float64" and chosen.platform == "tpu":
        if device != "auto":
            raise InputError("A TPU computes in float32 only. Use precision=float32, or device=auto.")
        notify("on_cpu", "A TPU computes in float32 only, so what needs float64 ran on the CPU.")
        chosen = local_devices("cpu")[0]
    elif device == "auto" and chosen.platform != "cpu" and rows < LEAST_ROWS:
        message = f"This ran on the CPU, which finishes sooner below {LEAST_ROWS:,} rows."
        notify("on_cpu", f"{message} device={chosen.platform} overrides that.")
        chosen = local_devices("cpu")[0]
    with (
        jax.enable_x64(precision == "float64"),
        jax.default_device(chosen),
        jax.default_matmul_precision("highest"),
    ):
        yield chosen


def device_after(device: str, notices: Iterable[Notice]) -> str:
    """The device on which to go on with some work, given its notices."""
    return "cpu" if device == "auto" and any(one.code == "on_cpu" for one in notices) else device


def on_cpu() -> bool:
    """Whether the device in use is the CPU."""
    return peer_devices()[0].platform == "cpu"


def peer_devices() -> list[jax.Device]:
    """The devices among which work may be shared: all of the accelerators in use, or else the one CPU."""
    chosen, devices = jax.default_device.value, local_devices("auto")
    return (
        devices
        if devices[0].platform != "cpu"
        else [chosen if isinstance(chosen, jax.Device) else devices[0]]
    )


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(function: Callable[[T], R], items: Iterable[T], most: int | None = None) -> list[R]:
    """Map a function over items, from `most` threads or one a core, under the caller's settings of JAX.

    XLA's CPU back end hardly threads a small program, but several programs run side by side.
    """
    items = list(items)
    workers = min(len(items), most or max(cores(), len(peer_devices())))
    if workers <= 1:
        return [function(item) for item in items]
    switches = (jax.enable_x64, jax.default_device, jax.default_matmul_precision)
    values = [switch.value for switch in switches]

    def call(item: T) -> R:
        with switches[0](values[0]), switches[1](values[1]), switches[2](values[2]):
            return function(item)

    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(call, items))
    finally:
        pool.shutdown(cancel_futures=True)


def compiler_flags(*, long: bool, one_core: bool = False) -> dict[str, Any]:
    """Options for XLA on a CPU.

    A `long` program, of hundreds of small kernels, compiles in half the time with the older emitters.
    """
    flags: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"} if one_core else {}
    if jaxlib.__version__.startswith("0.10."):  # later versions lack these flags
        flags["xla_cpu_use_fusion_emitters"] = not long
        if one_core:
            flags |= {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_multi_thread_eigen": False}
    return flags


def one_core_jit(function: Callable[..., Any], *, long: bool = False, **options: Any) -> Any:
    """`jax.jit` for the programs of `in_parallel`, whose kernels XLA should not split among the cores."""
    return jax.jit(function, compiler_options=compiler_flags(long=long, one_core=True), **options)


def precise(function: F) -> F:
    """A public function of arrays, with matrix products in full precision, which no accelerator defaults to.

    On a mesh with explicit axes, such as `jax.make_mesh` gives, the compiler shards all that lies within it.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        arrays, others = eqx.partition((arguments, options), _is_jax)
        meshes = [
            jax.sharding.get_abstract_mesh(),
            *(jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arrays)),
        ]
        mesh, rest = next((one for one in meshes if not one.empty), meshes[0]), []

        def of_arrays(arrays: Any) -> Any:
            arguments, options = eqx.combine(arrays, others)
            found, static = eqx.partition(function(*arguments, **options), _is_jax)
            rest.append(static)
            return found

        with jax.default_matmul_precision("highest"):
            if not mesh.explicit_axes:
                return function(*arguments, **options)
            with jax.sharding.use_abstract_mesh(mesh):
                found = jax.sharding.auto_axes(of_arrays, axes=mesh.explicit_axes, out_sharding=jax.P())(
                    arrays
                )
            return eqx.combine(found, *rest)

    return wrapped  # type: ignore[return-value]


def _is_jax(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array)


def make_key(seed: int | jax.Array) -> PRNGKeyArray:
    """A Philox key, whose variates cost a fraction of the default generator's on a CPU."""
    return jax.random.key(seed, impl="philox4x32")
