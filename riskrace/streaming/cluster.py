"""Where the processes of one fit meet. The address comes from the config or from Slurm alone."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from riskrace.errors import InputError, check_integer


@dataclass(frozen=True)
class Cluster:
    """Where process 0 listens, how many processes there are, and which one this is."""

    coordinator: str
    processes: int
    process: int
    timeout: int
    #: This process's part of the GPUs that it sees, if other tasks of its node see them too.
    gpus: list[int] | None = None

    @classmethod
    def of(cls, section: Mapping[str, Any], environment: Mapping[str, str]) -> "Cluster | None":
        """The cluster of a config's section, with blanks filled in from Slurm. None for a single process."""
        check_integer("cluster.timeout", section["timeout"], 1)
        given = _from_slurm(environment) | {key: value for key, value in section.items() if value is not None}
        if "processes" not in given and not given.keys() & {"coordinator", "process"}:
            return None
        check_integer("cluster.processes", given.get("processes"), 1)
        if given["processes"] == 1:
            return None
        check_integer("cluster.process", given.get("process"), 0, given["processes"] - 1)
        address = re.fullmatch(r"\S+:(\d{1,5})", str(given.get("coordinator")))
        if not address or not 0 < int(address[1]) < 1 << 16:
            raise InputError(
                "cluster.coordinator must be the host of process 0 and a free port on it, such as "
                f"node1:29500, not {given.get('coordinator')!r}."
            )
        return cls(**given)


def _from_slurm(environment: Mapping[str, str]) -> dict[str, Any]:
    """What ``srun`` tells the tasks of a step. A batch script by itself is no step, and has one process."""
    if int(environment.get("SLURM_STEP_NUM_TASKS", 1)) < 2:
        return {}
    first = re.match(r"(?:[^,\[]|\[[^]]*\])*", environment.get("SLURM_STEP_NODELIST", ""))
    host = re.sub(r"\[(\d+)[^]]*\]", r"\1", first[0] if first else "")  # node[07-09,12] starts at node07
    step = 16 * int(environment.get("SLURM_JOB_ID", 0)) + int(environment.get("SLURM_STEP_ID", 0))
    return {
        "coordinator": f"{host}:{20_000 + step % 10_000}",
        "processes": int(environment["SLURM_STEP_NUM_TASKS"]),
        "process": int(environment.get("SLURM_PROCID", 0)),
        "gpus": _own_gpus(environment),
    }


def _own_gpus(environment: Mapping[str, str]) -> list[int] | None:
    counts = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment.get("SLURM_STEP_TASKS_PER_NODE", ""))  # 2(x3),1
    by_node = [int(tasks) for tasks, nodes in counts for _ in range(int(nodes or 1))]
    tasks = by_node[int(environment.get("SLURM_NODEID", 0))] if by_node else 1
    gpus = len(environment.get("CUDA_VISIBLE_DEVICES", "").split(","))
    if min(tasks, gpus) < 2:
        return None
    return list(range(int(environment.get("SLURM_LOCALID", 0)) % gpus, gpus, tasks))
