"""What makes two runs the same: to skip one that has finished, and to go on with one that has not."""

import sys
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from riskrace.runtime.files import plain
from riskrace.runtime.fingerprint import file_fingerprint, fingerprint

_HOUSEKEEPING = ("output", "overwrite", "progress", "checkpoint", "cluster")
_PACKAGES = ("riskrace", "racing", "gp", "hcrm")
LIBRARIES = ("jax", "jaxlib", "numpy", "pandas")


def inputs(config: Mapping[str, Any]) -> list[str]:
    """The files and folders that a run reads."""
    model = config["load"]
    if model is not None and Path(model).is_dir():
        model = str(Path(model, "model.zip"))
    paths = config["data"]["path"], config["predict"]["path"], model, *_law_files(config["data"]["scenario"])
    return [path for path in paths if path is not None]


def run_identity(config: Mapping[str, Any]) -> str:
    """A digest of every setting that bears on the result, and of the contents of the `inputs`."""
    settings = plain({key: value for key, value in config.items() if key not in _HOUSEKEEPING})
    return fingerprint(settings, [file_fingerprint(path) for path in inputs(config)])


def code_identity(config: Mapping[str, Any]) -> str:
    """A digest of the code that a run would use, which holds the defaults that its config leaves empty."""
    root = Path(__file__).parents[2]
    files = [file for package in _PACKAGES for file in sorted((root / package).rglob("*.py"))]
    module = Path(*str(config["model"].get("_target_")).split(".")[:-1], "__init__.py")
    for folder in sys.path:  # a user's own model
        files += [file for file in (folder / module, Path(folder, f"{module.parent}.py")) if file.is_file()]
    return fingerprint(sorted(set(map(file_fingerprint, files))), list(map(metadata.version, LIBRARIES)))


def _law_files(scenario: Any) -> Iterator[str]:
    """The files behind a scenario's entries ``{function: laws.py:name}``."""
    if isinstance(scenario, dict) and isinstance(scenario.get("function"), str):
        yield scenario["function"].rpartition(":")[0]
    elif isinstance(scenario, dict | list):
        for part in scenario.values() if isinstance(scenario, dict) else scenario:
            yield from _law_files(part)
