"""The config files that are installed with riskrace."""

from functools import cache
from importlib import resources
from typing import Any

import yaml
from omegaconf import OmegaConf


@cache
def group_options(group: str) -> dict[str, dict[str, Any]]:
    """The contents of the packaged configs of a group, by name."""
    folder = resources.files("riskrace_configs") / group
    names = sorted(file.name for file in folder.iterdir() if file.name.endswith(".yaml"))
    return {
        name.removesuffix(".yaml"): packaged_yaml("riskrace_configs", f"{group}/{name}") for name in names
    }


def merged_option(group: str, name: str) -> dict[str, Any]:
    """A copy of an option, laid over the options of its own group that it names as its defaults."""
    own = dict(group_options(group)[name])
    parents = [one for one in own.pop("defaults", ()) if one in list(group_options(group))]
    merged: Any = OmegaConf.to_container(
        OmegaConf.merge(*(merged_option(group, one) for one in parents), own)
    )
    return merged


def packaged_yaml(package: str, name: str) -> dict[str, Any]:
    """The contents of one installed file."""
    return yaml.safe_load((resources.files(package) / name).read_text(encoding="utf-8")) or {}
