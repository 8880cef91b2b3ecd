"""The name of a run, under which it keeps its checkpoints."""

from collections.abc import Mapping
from typing import Any

from riskrace.runtime.files import plain
from riskrace.runtime.fingerprint import file_fingerprint, fingerprint
from riskrace.runtime.packaged import group_options, packaged_yaml, released_defaults

_HOUSEKEEPING = ("output", "overwrite", "progress", "checkpoint", "cluster")


def run_names(config: Mapping[str, Any]) -> tuple[str, str]:
    """A digest of the data and of the settings that differ from the defaults; and the first release's digest.

    A later release that adds a key or changes a default therefore gives the same command the same name.
    """
    task, model, released = config["task"], config["model"]["name"], released_defaults()
    defaults = packaged_yaml("riskrace_configs", "config.yaml") | group_options("task")[task]
    changes = _changes(
        plain({key: value for key, value in config.items() if key not in _HOUSEKEEPING}),
        defaults | {"model": group_options("model").get(model, {})},
    )
    then = released["config"] | released["task"].get(task, {}) | {"model": released["model"].get(model, {})}
    data, subjects = config["data"]["path"], config["predict"]["path"] if task == "study" else None
    contents = [path and file_fingerprint(path) for path in (data, subjects)]
    first = _overlaid(then, changes)
    if first["data"].get("censored") == [0]:  # how a 0 that was asked for is kept
        first["data"]["censored"] = 0
    return fingerprint(changes, contents), fingerprint(first, contents[0])


def _changes(settings: dict[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, dict) and isinstance(defaults.get(key), dict):
            changes |= {key: inner} if (inner := _changes(value, defaults[key])) else {}
        elif isinstance(value, dict):
            changes[key] = _overlaid({}, value)
        elif repr(value) != repr(defaults.get(key)) or (key in ("task", "name") and value):
            changes[key] = value
    return changes


def _overlaid(defaults: Any, changes: Any) -> Any:
    """The defaults with the changes made, less the empty settings."""
    if not isinstance(changes, dict):
        return changes
    defaults = defaults if isinstance(defaults, dict) else {}
    merged = defaults | {key: _overlaid(defaults.get(key), value) for key, value in changes.items()}
    return {key: value for key, value in merged.items() if value is not None}
