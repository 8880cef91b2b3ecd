"""`run`: the one entry point behind the command line."""

import platform
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

from riskrace.config.identity import LIBRARIES, code_identity, inputs, run_identity
from riskrace.config.resolving import Config, resolve, to_yaml
from riskrace.errors import FitError
from riskrace.notices import collect_notices, notify
from riskrace.runtime.checkpoint import Checkpoints
from riskrace.runtime.files import atomic_write, plain, to_json
from riskrace.runtime.fingerprint import fingerprint
from riskrace.runtime.progress import show_progress
from riskrace.tasks.output import SUMMARY, OutputFolder, claim_output
from riskrace.tasks.result import Job, Result
from riskrace.version import __version__

_CONFIG = "config.yaml"


def run(config: Any = None) -> Result:
    """Run one task and write its files.

    Parameters
    ----------
    config : dict, DictConfig, list or path, optional
        The settings that differ from the defaults: ``{"model": "ldr", "data": {"path": "cohort.csv"}}``, or
        ``["model=ldr", "data.path=cohort.csv"]``. The path of a ``config.yaml`` repeats that run, and may be
        followed by changes in a list.

    Raises
    ------
    InputError
        If a setting or a file cannot be used.
    FitError
        If the model cannot be fitted to valid input.
    """
    resolved = resolve(config)
    if (
        resolved["output"] is None and HydraConfig.initialized()
    ):  # each job of the caller's has its own folder
        resolved["output"] = str(Path(HydraConfig.get().runtime.output_dir, _default_name(resolved)))
    return run_resolved(resolved)


def run_resolved(config: Config) -> Result:
    """Run a complete config. A task is a module of `riskrace.tasks` whose ``run`` writes its ``FILES``."""
    from riskrace.runtime.devices import short_of_memory
    from riskrace.tasks.launch import cluster_of, streams

    cluster = cluster_of(config)
    task = import_module(f"riskrace.tasks.{'stream' if streams(config) or cluster else config['task']}")
    if cluster and cluster.process:
        return task.take_part(config)
    identity = run_identity(config)
    with (
        collect_notices(forward=True) as notices,
        nullcontext() if config["progress"] is None else show_progress(config["progress"]),
        claim_output(
            config["output"],
            _default_name(config),
            files=(*task.FILES, _CONFIG, SUMMARY),
            inputs=inputs(config),
            overwrite=config["overwrite"],
            run=fingerprint(identity, code_identity(config)),
        ) as folder,
        short_of_memory(
            "Name fewer columns in data.covariates, or read the table in chunks: data.stream=true, with "
            "inference=map or task=predict, and a lower data.chunk_rows."
        ),
        _resumable(folder),
    ):
        seconds = config["checkpoint"]
        job = Job(
            config, folder, notices, Checkpoints(None if seconds is False else folder.checkpoints, seconds)
        )
        with job.timed("total"):
            result: Result = task.run(job)
        result.output = folder.path
        result.config = plain({**config, "output": folder.path, "overwrite": False})
        with atomic_write(folder.staged(_CONFIG)) as file:
            file.write(to_yaml(result.config).encode())
        result.summary = plain({"task": config["task"], **result.summary, **_record(job, result, identity)})
        with atomic_write(folder.staged(SUMMARY)) as file:
            file.write(to_json(result.summary))
        folder.publish()
    return result


@contextmanager
def _resumable(folder: OutputFolder) -> Iterator[None]:
    """A fit that failed would fail again, so it leaves no checkpoints."""
    from riskrace.runtime.devices import NoMemoryError

    if folder.holds_other_checkpoints():
        notify(
            "other_checkpoints",
            f"{folder.checkpoints.parent} holds checkpoints from other data, settings or code. "
            "They were left alone, and that work is done again.",
        )
    try:
        yield
    except NoMemoryError:
        raise
    except FitError:
        folder.drop_checkpoints()
        raise


def _default_name(config: Mapping[str, Any]) -> str:
    source = config["predict"]["path"] if config["task"] == "predict" else None
    unnamed = "melanoma" if config["data"]["scenario"] is None else "simulated"
    source = source or config["data"]["path"] or config["data"]["name"] or unnamed
    what = config["model"]["name"] if config["task"] == "fit" else config["task"]
    if what == "benchmark":
        return what
    return re.sub(r"[^\w-]+", "_", f"{Path(source).name.partition('.')[0]}-{what}")


def _record(job: Job, result: Result, identity: str) -> dict[str, Any]:
    """The part of the summary that every task shares."""
    from riskrace.runtime.devices import device_after, local_devices

    device = device_after(job.config["device"], [*job.notices, *getattr(result.model, "notices_", ())])
    return {
        "notices": [notice.to_json() for notice in job.notices],
        "timings": job.timings,
        "device": local_devices(device)[0].platform,
        "precision": job.config["precision"],
        "seed": job.config["seed"],
        "identity": identity,
        "versions": {
            "riskrace": __version__,
            "python": platform.python_version(),
            **{name: metadata.version(name) for name in LIBRARIES},
        },
        "files": [*job.folder.staged_names(), SUMMARY],
    }
