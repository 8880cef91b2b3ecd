"""The output folder. A run's files appear together or not at all, and never replace others unasked."""

import errno
import itertools
import json
import os
import shutil
import sys
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from riskrace.errors import InputError
from riskrace.runtime.files import atomic_write, to_json

#: Written last, so that its presence marks a finished run.
SUMMARY = "summary.json"

_CHECKPOINTS = ".checkpoints"
_STAGING = ".riskrace-staging"
_PREVIOUS = ".riskrace-previous"
_PLAN = ".plan.json"


class _BusyError(InputError):
    """The folder holds a result, or another run is writing there."""


@dataclass(frozen=True)
class OutputFolder:
    """A folder that this run may write to. Files go to `staged` paths until `publish` reveals them."""

    path: Path
    run: str = "run"

    @property
    def checkpoints(self) -> Path:
        """The folder of this run's checkpoints."""
        return self.path / _CHECKPOINTS / self.run

    def holds_other_checkpoints(self) -> bool:
        """Whether a run with other data or settings was interrupted here."""
        return any(file.parent != self.checkpoints for file in self.checkpoints.parent.glob("*/*.zip"))

    def drop_checkpoints(self) -> None:
        """Delete this run's checkpoints, and no others."""
        with suppress(OSError):
            shutil.rmtree(self.checkpoints)
            self.checkpoints.parent.rmdir()

    def staged(self, name: str) -> Path:
        """Where to write the file that will be called `name`."""
        (self.path / _STAGING).mkdir(exist_ok=True)
        return self.path / _STAGING / name

    def staged_names(self) -> list[str]:
        """The files written so far."""
        return sorted(file.name for file in (self.path / _STAGING).glob("[!.]*"))

    def publish(self) -> None:
        """Swap the staged files for those of an earlier run. `_recover` undoes an interrupted swap."""
        new = self.staged_names()
        old = _replaced(self.path, new)
        plan = self.staged(_PREVIOUS)
        plan.mkdir()
        with atomic_write(plan / _PLAN) as file:
            file.write(to_json([name for name in new if name not in old]))
        previous = plan.replace(self.path / _PREVIOUS)
        for name in reversed(_summary_last(old)):
            (self.path / name).replace(previous / name)
        for name in _summary_last(new):
            self.staged(name).replace(self.path / name)
        self.drop_checkpoints()


@contextmanager
def claim_output(
    path: str | None,
    default: str,
    *,
    files: Collection[str],
    inputs: Collection[str],
    overwrite: bool,
    run: str = "run",
) -> Iterator[OutputFolder]:
    """Reserve a folder for a run that will write `files` and read `inputs`.

    Its checkpoints go by the name `run`. Without a `path`, take the folder that holds them, or else the
    first of ``outputs/<default>``, ``outputs/<default>-2``, ... that holds neither a result nor
    another's checkpoints.
    """
    with ExitStack() as stack:
        if path is not None:
            folder = stack.enter_context(_claim(Path(path), files, inputs, overwrite, run))
        else:
            for candidate in _default_folders(default, run):
                with suppress(_BusyError):
                    folder = stack.enter_context(_claim(candidate, files, inputs, overwrite, run))
                    break
        yield folder


def _default_folders(default: str, run: str) -> Iterator[Path]:
    root = Path("outputs").absolute()
    yield from sorted(own.parents[1] for own in root.glob(f"{default}*/{_CHECKPOINTS}/{run}"))
    for number in itertools.count(1):
        candidate = root / (default if number == 1 else f"{default}-{number}")
        if not OutputFolder(candidate, run).holds_other_checkpoints():
            yield candidate


@contextmanager
def _claim(
    path: Path, files: Collection[str], inputs: Collection[str], overwrite: bool, run: str
) -> Iterator[OutputFolder]:
    created = [folder for folder in (path, *path.parents) if not folder.exists()]
    try:
        path.mkdir(parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    except OSError as error:
        raise InputError(f"output={path} cannot be used as a folder: {error.strerror}.") from error
    with _exclusive(path):
        _recover(path)
        _check_free(path, files, inputs, overwrite)
        try:
            yield OutputFolder(path, run)
        finally:
            _recover(path)
            with suppress(OSError):
                for folder in created:
                    folder.rmdir()  # only if nothing was written


@contextmanager
def _exclusive(path: Path) -> Iterator[None]:
    """Keep other runs out, where the system can lock a folder. The lock ends with the process."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _BusyError(
                f"Another run is writing to {path}. Wait for it, or give another output."
            ) from None
        except OSError:
            pass  # some network file systems have no locks
        yield
    finally:
        os.close(descriptor)


def _check_free(path: Path, files: Collection[str], inputs: Collection[str], overwrite: bool) -> None:
    replaced = _replaced(path, files)
    for name in replaced:
        if any(Path(source).exists() and (path / name).samefile(source) for source in inputs):
            raise _BusyError(f"This run reads {path / name}, and would replace it. Give another output.")
        if (path / name).is_dir():
            raise _BusyError(f"{path / name} is a folder, where a file must go. Give another output.")
    if replaced and not overwrite:
        raise _BusyError(
            f"{path} already holds a finished run. Give another output, or overwrite=true to replace it."
        )


def finished_run(path: Path) -> dict[str, Any]:
    """The summary of the run of riskrace that a folder holds. Empty if it holds none."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        summary = json.loads((path / SUMMARY).read_bytes())
        if summary["versions"]["riskrace"] and SUMMARY in summary["files"]:
            return summary
    return {}


def _replaced(path: Path, files: Collection[str]) -> list[str]:
    """The files that the folder's last run wrote. Refuses to go on if others are in the way of `files`."""
    present, ours = sorted(file.name for file in path.iterdir()), finished_run(path).get("files", ())
    if others := [name for name in present if name in files and name not in ours]:
        raise _BusyError(
            f"{path} holds {', '.join(others)}, which no finished run of riskrace wrote there, and this run "
            "may write under the same name. Give another output, or move what is in the way."
        )
    return [name for name in present if name in ours]


def _recover(path: Path) -> None:
    """Clear away unpublished files. If a swap was cut short, put the earlier run back."""
    previous = path / _PREVIOUS
    if (previous / _PLAN).exists():
        if not (path / SUMMARY).exists():
            added = json.loads((previous / _PLAN).read_bytes())
            for file in path.iterdir():
                if file.name in added:
                    file.unlink()
            for name in _summary_last([file.name for file in previous.glob("[!.]*")]):
                (previous / name).replace(path / name)
        for file in previous.glob("[!.]*"):
            file.unlink()
        shutil.rmtree(previous)
    with suppress(OSError):
        previous.rmdir()
    shutil.rmtree(path / _STAGING, ignore_errors=True)


def _summary_last(names: Collection[str]) -> list[str]:
    return sorted(names, key=lambda name: name == SUMMARY)
