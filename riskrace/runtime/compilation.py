"""The command's cache of compiled programs. JAX reads these settings as it is imported."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_MOST_BYTES = 1 << 30
_UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.-]+)'"


def cache_compilations() -> None:
    """Let later runs reuse compiled programs. JAX's own environment variables take precedence."""
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "riskrace")
        if _FOLDER not in os.environ:
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                os.environ[_FOLDER] = str(folder)
                _prune(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.01")


def _prune(folder: Path) -> None:
    """Keep the programs that were used last. JAX's own limit would have all jobs share a lock."""
    entries, total = {entry: entry.stat() for entry in folder.glob("*-cache")}, 0
    for entry in sorted(entries, key=lambda one: -entries[one].st_atime):
        if (total := total + entries[entry].st_size) > _MOST_BYTES:
            entry.unlink(missing_ok=True)


@contextmanager
def mending_cache() -> Iterator[None]:
    """Replace the entries that a killed run left cut short.

    JAX warns of one and compiles again, but never writes over a file. Its warning names only the program, so
    all of that program's entries go.
    """
    show = warnings.showwarning

    def mend(message: Any, *details: Any) -> None:
        if not ((found := re.match(_UNREADABLE, str(message))) and os.environ.get(_FOLDER)):
            return show(message, *details)
        for entry in Path(os.environ[_FOLDER]).glob(f"{found[1]}-*-cache"):
            with suppress(OSError):
                entry.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = mend  # type: ignore[assignment]
        yield
