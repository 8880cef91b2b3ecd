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
#: Keys under which the user's own names and labels stand. They stay as they were typed.
NAME_KEYS = (
    *LIST_KEYS,
    *(f"data.{name}" for name in ("covariates", "causes", "censored", "labels", "categorical", "names")),
)
#: The only unquoted values of the `TEXT_KEYS` that are not text.
KEYWORDS = {"": None, "null": None, "false": False}

#: The key of the setting that holds a primary config, for Hydra.
PRIMARY = "_primary"

_PAIR = re.compile(r"""([^:]+):\s*(\[[^\]]*\]|"[^"]*"|'[^']*'|[^,]*)\s*(?:,|$)""")
_ITEM = re.compile(r"""\s*("[^"]*"|'[^']*'|[^,]*?)\s*(?:,|$)""")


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
        return as_settings(read_yaml(Path(config)))
    if isinstance(config, str):
        return [parse_override(config)]
    if isinstance(config, Mapping):
        document = _document(config)
        # Hydra composes a document that has a defaults list, and reads its own section of any.
        own = {key: document.pop(key) for key in list(document) if key == "hydra" or "defaults" in config}
        saved = upgrade_config(document)
        return [Setting(PRIMARY, own)] * bool(own) + [
            one._replace(saved=saved) for one in _flatten(document, "")
        ]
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
    if key in NAME_KEYS and text[:1] + text[-1:] in ("[]", "{}") and not is_sweep(text):
        return Setting(key, _parse_loosely(text), new)
    if key in TEXT_KEYS and text[:1] not in ("'", '"'):
        return Setting(key, KEYWORDS.get(text, text), new)
    if (parsed := parse_value(text)) is None:
        return Setting(key, _parse_loosely(text), new)
    if parsed.is_sweep_override():
        raise InputError(
            f"{key}={text} holds several values. For a list write '{key}=[{text}]', for text with a comma "
            f"\"{key}='{text}'\", and for one run with each value add --multirun."
        )
    named = ".".join(key.split(".")[:2]) in NAME_KEYS and not isinstance(parsed.value(), str)
    return Setting(key, _parse_loosely(text) if named else plain(parsed.value()), new)


def is_sweep(text: str) -> bool:
    """Whether the right side of an override stands for several values."""
    return (parsed := parse_value(text)) is not None and bool(parsed.is_sweep_override())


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
        except (OmegaConfBaseException, RecursionError) as error:
            if re.search(r"(?<!\\)\$\{oc\.", text):
                raise InputError(f"{text} cannot be resolved: {str(error).splitlines()[0]}") from error
            return unescape(text)

    return _map_text(resolved, config)


def _map_text(function: Any, value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _map_text(function, item) for key, item in value.items()}
    if isinstance(value, list):
        return [_map_text(function, item) for item in value]
    return function(value) if isinstance(value, str) else value


def _parse_loosely(text: str) -> Any:
    """A name, a flat list of them or a mapping to either, with characters that Hydra wants in quotes."""
    if text[:1] + text[-1:] == "[]":
        return [_parse_loosely(item) for item in _ITEM.findall(text[1:-1]) if item]
    if text[:1] + text[-1:] == "{}":
        return {
            label.strip(" '\""): _parse_loosely(value.strip()) for label, value in _PAIR.findall(text[1:-1])
        }
    return text[1:-1] if text[:1] + text[-1:] in ("''", '""') else _as_typed(text)


def _as_typed(text: str) -> Any:
    """A name is a number or a keyword only if it is spelt as that would be: not 1.10, INF or Yes."""
    with suppress(ValueError):
        if str(number := (float if "." in text else int)(text)) == text:
            return number
    return {"null": None, "": None, "~": None, "true": True, "false": False}.get(text, text)


def _names_yaml(text: str) -> bool:
    return text.endswith((".yaml", ".yml")) and ("=" not in text or Path(text).is_file())


def read_yaml(path: Path) -> DictConfig:
    """A config file, in which names and labels stay as they were typed."""
    names = {key.removeprefix("data.") for key in (*NAME_KEYS, *TEXT_KEYS)}

    def keep(node: Any, named: bool) -> None:
        if isinstance(node, yaml.MappingNode):
            for key, value in node.value:
                keep(key, named)
                if key.value != "scenario":
                    keep(value, named or str(key.value).removeprefix("data.") in names)
        elif isinstance(node, yaml.SequenceNode):
            for item in node.value:
                keep(item, named)
        elif named and not node.style and isinstance(_as_typed(node.value), str):
            node.tag, node.style = "tag:yaml.org,2002:str", '"'

    try:
        root = yaml.compose(path.expanduser().read_bytes(), yaml.SafeLoader)
        if not isinstance(root, yaml.MappingNode | None):
            raise InputError("it must hold keys and values, like the config.yaml that a run writes")
        if root:
            keep(root, False)
        return OmegaConf.create(yaml.serialize(root) if root else "{}")  # type: ignore[return-value]
    except (OSError, ValueError, RecursionError, yaml.YAMLError, OmegaConfBaseException) as error:
        raise InputError(f"{path} cannot be read as a config: {error}") from error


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
