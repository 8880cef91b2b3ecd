"""How a run is to go, decided before JAX starts: whether it streams, and with which other processes."""

import os
from collections.abc import Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pyarrow.parquet import read_metadata

from riskrace.errors import InputError, check_choice, check_flag, check_integer
from riskrace.runtime.tables import FORMATS
from riskrace.streaming.cluster import Cluster

#: A larger file streams unasked: Parquet by its cells, text by its bytes, and gzipped text at a quarter.
_MOST_CELLS, _MOST_BYTES = 1 << 25, 1 << 28


def cluster_of(config: Mapping[str, Any]) -> Cluster | None:
    """The processes that share a run. Only a fit with ``inference=map`` can be shared."""
    cluster = Cluster.of(config["cluster"], os.environ if _optimises(config) else {})
    if cluster is not None and not _optimises(config):
        raise InputError("Only task=fit with inference=map runs on several processes. Leave out cluster.*.")
    return cluster


def streams(config: Mapping[str, Any]) -> bool:
    """Whether a run reads its table in chunks. Refuses wrong values of the settings of streaming."""
    data = config["data"]
    check_choice("predict.format", config["predict"]["format"], FORMATS)
    if data["chunk_rows"] is not None:
        check_integer("data.chunk_rows", data["chunk_rows"], 1)
    predicting = config["task"] == "predict"
    path = (predicting and config["predict"]["path"]) or data["path"]
    able = predicting or _optimises(config)
    if data["stream"] is None:
        return able and path is not None and (cluster_of(config) is not None or _is_large(Path(path)))
    check_flag("data.stream", data["stream"])
    if data["stream"] and not able:
        raise InputError("data.stream=true needs task=fit with inference=map, or task=predict.")
    if data["stream"] and path is None:
        raise InputError("Only a file or a folder can be streamed. Give data.path, or leave out data.stream.")
    return data["stream"]


def _optimises(config: Mapping[str, Any]) -> bool:
    return config["task"] == "fit" and config["inference"]["name"] == "map"


def _is_large(path: Path) -> bool:
    with suppress(OSError, ValueError):  # a file that cannot be read is left to its reader
        if not path.is_file():
            return path.is_dir()
        with path.open("rb") as file:
            start = file.read(4)
        if start != b"PAR1":
            return path.stat().st_size * (4 if start[:2] == b"\x1f\x8b" else 1) > _MOST_BYTES
        metadata = read_metadata(path)
        return metadata.num_rows * metadata.num_columns > _MOST_CELLS
    return False


def share_accelerators(device: str, job: int, environment: Mapping[str, str]) -> dict[str, str]:
    """The environment for a sweep's job that runs beside others on this machine, before JAX starts.

    Each takes one GPU in turn, and only the memory that it needs. Slurm gives its jobs their own devices.
    """
    if device == "cpu" or "SLURM_ARRAY_TASK_ID" in environment:
        return {}
    if device == "tpu" or (device == "auto" and find_spec("libtpu")):
        raise InputError(
            "Only one process can hold a TPU, so a sweep's jobs cannot run side by side on it. "
            "Leave out hydra/launcher, or use device=cpu."
        )
    present = ",".join(str(number) for number, _ in enumerate(Path("/dev").glob("nvidia[0-9]*")))
    gpus = environment.get("CUDA_VISIBLE_DEVICES", present).split(",")
    chosen = {"CUDA_VISIBLE_DEVICES": gpus[job % len(gpus)]} if len(gpus) > 1 else {}
    return chosen | {
        "XLA_PYTHON_CLIENT_PREALLOCATE": environment.get("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    }
