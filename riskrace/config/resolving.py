"""From a user's settings to one complete, checked config, and back to ``config.yaml``."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from riskrace.config.composing import GROUPS, composed, group_names
from riskrace.config.overrides import (
    LIST_KEYS,
    MAP_KEYS,
    PATH_KEYS,
    PRIMARY,
    TEXT_KEYS,
    Setting,
    as_settings,
    escape,
    interpolate,
)
from riskrace.errors import InputError, check_choice, check_flag, check_integer, check_number, suggest
from riskrace.runtime.files import plain
from riskrace.runtime.migrations import CONFIG_FORMAT
from riskrace.runtime.packaged import group_options, packaged_yaml

#: Settings that other tasks would have to ignore.
_ONLY_FOR = {"predict.ahead": ("fit", "predict"), "data.treatment": ("fit", "predict", "validate", "compare")}
_ONLY_FOR["data.landmark"] = _ONLY_FOR["data.treatment"]

Config = dict[str, Any]


def resolve(config: Any = None, folders: Sequence[str | os.PathLike[str]] = ()) -> Config:
    """Fill in the defaults, and refuse unknown keys. `folders` hold the user's own options for the groups."""
    options, settings = {group: group_names(group, folders) for group in GROUPS}, as_settings(config)
    choices, values = _split([one for one in settings if one.key != PRIMARY], options)
    experiments = choices.pop("experiment", [])
    for name in experiments:
        check_choice("experiment", name, options["experiment"])
    chosen = [f"{group}={name}" for group, name in choices.items() if name in options[group]]
    chosen += [f"experiment=[{','.join(experiments)}]"] * bool(experiments)
    resolved = _checked(plain(OmegaConf.to_container(composed(settings, folders, chosen))))
    for group, name in choices.items():
        if name in options[group]:
            continue
        # A saved config can describe a user's own option in full, without the folder that it came from.
        described = [setting for setting in values if setting.key.startswith(f"{group}.")]
        if not any(setting.key.endswith("._target_") or _in_scenario(setting) for setting in described):
            check_choice(group, name, options[group])
        resolved[group] = {**(resolved[group] if group == "data" else {}), "name": name}
        values = [setting._replace(new=True) if setting in described else setting for setting in values]
    for setting in values:
        _assign(resolved, setting._replace(new=True) if _in_scenario(setting) else setting)
    resolved = interpolate(resolved)
    _tidy(resolved)
    return {"format": CONFIG_FORMAT, **resolved}


def to_yaml(config: Mapping[str, Any]) -> str:
    """The text of a ``config.yaml`` that OmegaConf and `resolve` read back as `config`."""
    return OmegaConf.to_yaml(OmegaConf.create(escape(plain(config))))


def _in_scenario(setting: Setting) -> bool:
    """A scenario's keys are the user's own, and are checked when it is built."""
    return f"{setting.key}.".startswith("data.scenario.") and setting.value is not None


def _split(settings: list[Setting], options: dict[str, list[str]]) -> tuple[dict[str, Any], list[Setting]]:
    """Separate the choice of each group from values. A changed choice drops a saved config's old values."""
    choices: dict[str, Any] = {}
    values: list[Setting] = []
    saved = set()
    for setting in settings:
        group = setting.key.removesuffix(".name")
        if group not in GROUPS:
            values.append(setting)
        elif group == "experiment" and setting.value is not None:
            choices[group] = list(
                map(str, setting.value if isinstance(setting.value, list) else [setting.value])
            )
        elif setting.value not in (None, {}):
            name = str(setting.value)
            if group in saved and choices[group] != name:
                stale = (group, "inference") if group == "model" else (group,)
                values = [value for value in values if value.key.partition(".")[0] not in stale]
                choices = {
                    key: choice for key, choice in choices.items() if key not in saved or key not in stale
                }
            if group == "data" and name not in options[group] and Path(name).suffix:
                raise InputError(f"data={name} names a bundled set. For a file, write data.path={name}.")
            choices[group] = name
            if setting.key != group:
                saved.add(group)
    return choices, values


def _checked(composed: Config) -> Config:
    """Refuse the unknown keys of a user's own files, which Hydra merges in without a word."""
    if "experiment" in composed:
        raise InputError("An experiment's file must begin with the line '# @package _global_'.")
    check_choice("task", composed["task"], group_options("task"))
    known = packaged_yaml("riskrace_configs", "config.yaml") | group_options("task")[composed["task"]]
    known = {key: value for key, value in plain(known).items() if key not in ("defaults", "hydra")}
    for group in ("model", "inference"):
        if not isinstance(section := composed[group], dict):
            raise InputError(f"A file chooses the {group} in its defaults: '- override /{group}: NAME'.")
        known[group] = section  # whose keys are checked against the model's class
    for key, value in composed.items():
        if key not in ("model", "inference"):
            _assign(known, Setting(key, value, saved=True))
    return known


def _assign(config: Config, setting: Setting) -> None:
    for key in MAP_KEYS:
        data, name = config["data"], key.removeprefix("data.")
        if setting.key == key:
            data[name] = plain(setting.value)
            return
        if setting.key.startswith(f"{key}."):  # a label may hold dots itself
            earlier = data[name] if isinstance(data[name], dict) else {}
            data[name] = earlier | {setting.key.removeprefix(f"{key}."): setting.value}
            return
    if setting.key == "data.censored" and type(setting.value) is int and not (setting.value or setting.saved):
        setting = setting._replace(value=[0])  # asked for, which ends the guessing that the default allows
    if setting.key.startswith("model.priors.") and "priors" in (model := config["model"]):
        if model["priors"] == "paper":
            raise InputError(
                f"{setting.key} changes the default priors, so it cannot go with model.priors=paper."
            )
        model["priors"], setting = (
            {} if model["priors"] == "default" else model["priors"],
            setting._replace(new=True),
        )
    if setting.key == "model.priors" and "priors" in config["model"] and isinstance(setting.value, str):
        config["model"]["priors"] = None
    *parents, leaf = setting.key.split(".")
    section: Any = config
    for name in parents:
        if setting.new and isinstance(section, dict) and section.get(name) is None:
            section[name] = {}
        section = section.get(name) if isinstance(section, dict) else None
    if not isinstance(section, dict) or (leaf not in section and not (setting.new and parents)):
        raise InputError(f"There is no setting '{setting.key}'.{_hint(setting.key, config)}")
    if not isinstance(section.get(leaf), dict):
        section[leaf] = setting.value
    elif isinstance(setting.value, dict):
        for name, value in setting.value.items():
            _assign(config, setting._replace(key=f"{setting.key}.{name}", value=value))
    elif setting.value is not None:
        example = f"{setting.key}.{next(iter(section[leaf]), 'key')}"
        raise InputError(f"'{setting.key}' is a group of settings. Set one of them, such as {example}.")


def _keys(section: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for name, value in section.items():
        yield from _keys(value, f"{prefix}{name}.") if isinstance(value, dict) else [prefix + name]


def _hint(key: str, config: Config) -> str:
    """Name the option that has this key, the same key elsewhere, or the nearest key."""
    for group in ("task", "model", "inference"):
        prefix = "" if group == "task" else f"{group}."
        owners = [name for name, option in group_options(group).items() if key in _keys(option, prefix)]
        if owners:
            return f" It belongs to {' and '.join(f'{group}={name}' for name in owners)}."
    known = [*GROUPS, *_keys(config)]
    moved = [other for other in known if other.rpartition(".")[2] == key.rpartition(".")[2]]
    if moved:
        return f" Did you mean {' or '.join(map(repr, moved))}?"
    return suggest(key, known) or " 'riskrace --cfg job' lists them all."


def _tidy(config: Config) -> None:
    """Check the settings that belong to no model, and make paths absolute so that a run can be repeated."""
    for key in TEXT_KEYS:
        group, _, name = key.rpartition(".")
        section = config[group] if group else config
        if section[name] is None or (section[name] is False and key not in PATH_KEYS):
            continue
        if key in LIST_KEYS and isinstance(section[name], list):
            section[name] = [str(one) for one in section[name]]
            continue
        if isinstance(section[name], bool | list | dict):
            raise InputError(f"{key} must be one name, not {section[name]!r}.")
        text = str(section[name])
        section[name] = os.path.abspath(os.path.expanduser(text)) if key in PATH_KEYS else text
    if config["data"]["resolution"] is not None and config["data"]["resolution"] is not False:
        check_number(
            "data.resolution (the step in which times were recorded, or false)", config["data"]["resolution"]
        )
    for key, tasks in _ONLY_FOR.items():
        group, _, name = key.partition(".")
        if config[group][name] is not None and config["task"] not in tasks:
            raise InputError(
                f"task={config['task']} does not use {key}. Leave it out, or use task={tasks[0]}."
            )
    if isinstance(config["data"]["accept"], str):
        config["data"]["accept"] = [config["data"]["accept"]]
    covariates = config["data"]["covariates"]
    if covariates is not None:
        names = covariates if isinstance(covariates, list) else [covariates]
        config["data"]["covariates"] = [str(name) for name in names]
    check_number("predict.level", config["predict"]["level"], below=1)
    if config["predict"]["max_draws"] is not None:
        check_integer("predict.max_draws", config["predict"]["max_draws"], 0)
    check_integer("seed", config["seed"], 0, 2**31 - 1)
    for key in ("overwrite", "report"):
        check_flag(key, config[key])
    if config["checkpoint"] is not False:
        check_number("checkpoint (the seconds between checkpoints, or false)", config["checkpoint"])
    if config["progress"] is not None:
        check_flag("progress", config["progress"])
