"""Every way of giving settings, reduced to one list of dotted keys and values."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from riskrace.errors import InputError
from riskrace.runtime.files import plain
from riskrace.runtime.migrations import upgrade_config

PATH_KEYS = ("data.path", "predict.path", "load", "output")
#: Keys whose values are text, whatever they look like.
TEXT_KEYS = (
    *PATH_KEYS,
    *(f"data.{name}" for name in ("time", "event", "entry", "upper", "id", "fold")),
    *(
        f"data.{name}"
        for name in ("count", "weight", "cluster", "group", "unit", "origin", "formula", "treatment")
    ),
)
#: Those of them that may also list several columns.
LIST_KEYS = ("data.time", "data.event")
#: Keys whose values may be mappings from the user's own labels or columns.
MAP_KEYS = ("data.labels", "data.missing", "data.categorical", "data.names")
#: The only unquoted values of those keys that are not text.
KEYWORDS = {"": None, "null": None, "false": False}

_PAIR = re.compile(r"""([^:]+):\s*(\[[^\]]*\]|"[^"]*"|'[^']*'|[^,]*)\s*(?:,|$)""")
_ITEM = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|([^,]*?))\s*(?:,|$)""")


class Setting(NamedTuple):
    """One value for a dotted key. A `new` key, written ``+key=value``, need not be in the defaults.

    A `saved` one comes from a complete config, where a default is no choice of the user's.
    """

    key: str
    value: Any
    new: bool = False
    saved: bool = False


def as_settings(config: Any) -> list[Setting]:
    """Read a mapping, the path of a YAML file, an override such as ``"seed=1"``, or a list of those."""
    if config is None:
        return []
    if isinstance(config, os.PathLike) or (isinstance(config, str) and _names_yaml(config)):
        return as_settings(_read_yaml(Path(config)))
    if isinstance(config, str):
        return [parse_override(config)]
    if isinstance(config, Mapping):
        document = _document(config)
        saved = upgrade_config(document)
        return [one._replace(saved=saved) for one in _flatten(document, "")]
    if isinstance(config, list | tuple | ListConfig):
        return [setting for item in config for setting in as_settings(item)]
    raise InputError(f"A config is a dict, a DictConfig or a list of overrides, not {type(config).__name__}.")


def parse_override(override: str) -> Setting:
    """Read ``key=value`` by Hydra's grammar, except that paths and names need no quotes."""
    key, equals, text = override.partition("=")
    if not equals:
        example = f"data.path={override}" if "." in override and Path(override).exists() else "seed=1"
        raise InputError(f"'{override}' is not a setting. Write key=value, such as {example}.")
    key, new = key.strip().lstrip("+"), key.startswith("+")
    if key in LIST_KEYS and text.startswith("[") and text.endswith("]"):
        return Setting(key, _parse_loosely(text), new)
    if key in TEXT_KEYS and text[:1] not in ("'", '"'):
        return Setting(key, KEYWORDS.get(text, text), new)
    parsed = parse_value(text)
    if parsed is None and key in MAP_KEYS and text.startswith("{") and text.endswith("}"):
        pairs = _PAIR.findall(text[1:-1])
        return Setting(
            key, {label.strip(" '\""): _parse_loosely(value.strip(" '\"")) for label, value in pairs}
        )
    if parsed is None:
        return Setting(key, _parse_loosely(text), new)
    if parsed.is_sweep_override():
        raise InputError(
            f"{key}={text} holds several values. For a list write '{key}=[{text}]', for text with a comma "
            f"\"{key}='{text}'\", and for one run with each value add --multirun."
        )
    return Setting(key, plain(parsed.value()), new)


def parse_value(text: str) -> Any:
    """Hydra's reading of the right side of an override, or None if its grammar does not allow it."""
    try:
        return OverridesParser.create().parse_overrides([f"key={text}"])[0]
    except HydraException:
        return None


def escape(value: Any) -> Any:
    """Protect text such as ``${a}`` in a config from being read as an OmegaConf interpolation."""
    return _map_text(lambda text: re.sub(r"(\\*)\$\{", r"\1\1\\${", text), value)


def unescape(text: str) -> str:
    """Undo `escape`."""
    return re.sub(r"(?<!\\)(\\*)\1\\\$\{", r"\1${", text)


def interpolate(config: dict[str, Any]) -> dict[str, Any]:
    """Replace references such as ``${seed}`` by their final values. Text that only looks like one stays text.

    In a sweep, ``${hydra.job.num}`` and Hydra's other keys are known too.
    """

    def checked(text: str) -> str:
        try:
            OmegaConf.create([text] if "${" in text else [])
        except OmegaConfBaseException:
            return escape(text)
        return text

    def resolved(text: str) -> Any:
        if "${" not in text:
            return text
        try:
            whole = OmegaConf.create(_map_text(checked, config), flags={"allow_objects": True})
            if HydraConfig.initialized():
                whole["hydra"] = OmegaConf.to_container(HydraConfig.get())  # type: ignore[arg-type]
            whole["text"] = text
            value = whole["text"]
            return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
        except (OmegaConfBaseException, RecursionError):
            return unescape(text)

    return _map_text(resolved, config)


def _map_text(function: Any, value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _map_text(function, item) for key, item in value.items()}
    if isinstance(value, list):
        return [_map_text(function, item) for item in value]
    return function(value) if isinstance(value, str) else value


def _parse_loosely(text: str) -> Any:
    """Text, or a flat list of it, with characters that Hydra wants in quotes."""
    if not (text.startswith("[") and text.endswith("]")):
        return text
    return [item for item in ("".join(groups) for groups in _ITEM.findall(text[1:-1])) if item]


def _names_yaml(text: str) -> bool:
    return text.endswith((".yaml", ".yml")) and ("=" not in text or Path(text).is_file())


def _read_yaml(path: Path) -> Any:
    try:
        document = OmegaConf.load(path.expanduser())
    except (OSError, ValueError, yaml.YAMLError, OmegaConfBaseException) as error:
        raise InputError(f"{path} cannot be read as a config: {error}") from error
    if not isinstance(document, DictConfig):
        raise InputError(f"{path} must hold keys and values, like the config.yaml that a run writes.")
    return document


def _document(section: Mapping[Any, Any]) -> dict[str, Any]:
    values = {str(name): _value_in(section, name) for name in section}
    return {name: _document(value) if isinstance(value, Mapping) else value for name, value in values.items()}


def _flatten(section: dict[str, Any], prefix: str) -> Iterator[Setting]:
    for name, value in section.items():
        key = prefix + name
        if isinstance(value, dict) and value:
            yield from _flatten(value, f"{key}.")
        else:
            yield Setting(key.lstrip("+"), plain(value), key.startswith("+"))


def _value_in(section: Any, name: Any) -> Any:
    """An item as it was written; resolved if it is part of a larger config, to which it may refer."""
    if not isinstance(section, DictConfig):
        value = section[name]
        return list(value) if isinstance(value, ListConfig) else value
    with suppress(OmegaConfBaseException):
        if section._get_parent() is not None:  # noqa: SLF001
            value = section[name]
            return escape(
                OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
            )
    return OmegaConf.to_container(section)[name]  # type: ignore[index]
