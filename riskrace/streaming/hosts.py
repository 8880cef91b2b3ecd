"""Several processes that fit one model together. Outside `joined` there is just one."""

import atexit
import os
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from riskrace.errors import FitError, InputError
from riskrace.runtime.devices import local_devices
from riskrace.streaming.cluster import Cluster

T = TypeVar("T")

#: The name of the mesh's only axis, along which a batch is divided.
AXIS = "rows"
_LOOPBACK = ("127.0.0.1", "localhost", "[::1]")
_LOST_CONTACT = re.compile(r"gloo|nccl|coordination|UNAVAILABLE|DEADLINE_EXCEEDED", re.IGNORECASE)

#: The cluster that this process is in, if any. Like `jax.distributed`, that holds for the whole process.
_joined: list[Cluster] = []


@contextmanager
def joined(cluster: Cluster | None) -> Iterator[None]:
    """Work with the other processes in a block, and part from them after it.

    Raises
    ------
    ConnectionError
        If another process is lost.
    """
    if cluster is None:
        yield
        return
    # JAX 0.12 hangs on CPUs unless the processes' programs are identical, down to the Python stack that they
    # record, and process 0 comes here by another route. A cached program records the stack of an earlier run.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_enable_compilation_cache", False)
    ours = not jax.distributed.is_initialized()
    if ours:
        _connect(cluster)
    _joined.append(cluster)
    try:
        gather(None)  # connects the devices while all processes are in step
        yield
        gather(None)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if isinstance(error, InputError) or not _LOST_CONTACT.search(str(error)):
            raise
        atexit.register(_leave)
        raise ConnectionError(
            f"Process {cluster.process} lost contact with another of the {cluster.processes}. "
            "Start them all again, and they go on from the last checkpoint."
        ) from error
    finally:
        _joined.pop()
    if ours:
        jax.distributed.shutdown()


def _connect(cluster: Cluster) -> None:
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow a scheduler's SIGTERM
    private = cluster.coordinator.rpartition(":")[0] in _LOOPBACK
    try:
        jax.distributed.initialize(
            cluster.coordinator,
            cluster.processes,
            cluster.process,
            local_device_ids=cluster.gpus,
            cluster_detection_method="deactivate",
            coordinator_bind_address=cluster.coordinator if private else None,
            initialization_timeout=max(cluster.timeout, 60),
            heartbeat_timeout_seconds=cluster.timeout,
            shutdown_timeout_seconds=cluster.timeout,
        )
    except jax.errors.JaxRuntimeError as error:
        raise ConnectionError(f"The processes could not meet at {cluster.coordinator}: {error}") from error
    except RuntimeError as error:
        raise InputError(
            f"Process {os.getpid()} has computed with JAX already, so it cannot join a cluster. "
            "Start a new process for each run, or set cluster.processes=1."
        ) from error


def _leave() -> None:
    """End at once. JAX's own exit would wait for the lost process, and then abort."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(1)


def count() -> int:
    """The number of processes."""
    return jax.process_count() if _joined else 1


def rank() -> int:
    """The number that this process was given. Process 0 leads: it alone writes files.

    On a TPU `jax.process_index` may be another, so nothing goes by that.
    """
    return _joined[-1].process if _joined else 0


def mesh(device: str) -> Mesh:
    """Every device of one kind, in the order of their processes."""
    devices = local_devices(device)
    if _joined:
        known = {one.id: one for one in jax.devices(devices[0].platform)}
        devices = [known[number] for own in gather([one.id for one in devices]) for number in own]
    return Mesh(np.array(devices), (AXIS,))


def gather(value: T) -> list[T]:
    """The value of each process, in the order of their ranks."""
    if count() == 1:
        return [value]
    message = np.frombuffer(pickle.dumps((rank(), value)), np.uint8)
    sizes = multihost_utils.process_allgather(np.array([len(message)], np.int32), tiled=True)
    room = 1 << max(int(sizes.max()).bit_length(), 16)  # few shapes, so few compilations
    messages = multihost_utils.process_allgather(np.pad(message, (0, room - len(message)))[None], tiled=True)
    values = dict(pickle.loads(one[:size].tobytes()) for one, size in zip(messages, sizes, strict=True))
    return [values[number] for number in sorted(values)]


def from_lead(value: T) -> T:
    """The value of process 0."""
    return gather(None if rank() else value)[0]  # type: ignore[return-value]


def each(work: Callable[[], T]) -> list[T]:
    """What `work` gives in each process. If one refuses its input or cannot write, all raise its error."""
    if count() == 1:
        return [work()]
    result: Any
    try:
        result = work()
    except (InputError, FitError, OSError) as error:
        result = error
    results = gather(result)
    for result in results:
        if isinstance(result, Exception):
            raise result
    return results
