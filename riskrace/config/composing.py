"""Hydra's part: the packaged configs, a user's folders and a user's primary config, composed."""

import copy
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_module
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from riskrace.config.overrides import PRIMARY, Setting, read_yaml
from riskrace.errors import InputError
from riskrace.runtime.packaged import group_options

GROUPS = ("task", "model", "inference", "data", "experiment")
Folders = Sequence[str | os.PathLike[str]]


class _Folder(FileConfigSource):
    """A user's folder, whose files are read with their names as typed."""

    @staticmethod
    def scheme() -> str:
        return "typed"

    def load_config(self, config_path: str) -> ConfigResult:
        document = read_yaml(Path(self.path, self._normalize_file_name(config_path)))
        found = super().load_config(config_path)
        found.config = document
        return found


def group_names(group: str, folders: Folders) -> list[str]:
    """The packaged options of a group, and the user's."""
    own = [file.stem for folder in folders for file in Path(folder, group).glob("*.yaml")]
    return sorted({*group_options(group), *own})


def composed(
    settings: Sequence[Setting], folders: Folders, overrides: list[str], **options: Any
) -> DictConfig:
    """The config that any primary one among the `settings` makes, with some overrides in Hydra's grammar."""
    with application(settings, folders):
        return compose(PRIMARY, overrides, **options)


@contextmanager
def application(settings: Sequence[Setting], folders: Folders) -> Iterator[Any]:
    """A Hydra of our own, which knows the config `PRIMARY`. One that may be calling us is left as it was."""
    given = [one.value for one in settings if one.key == PRIMARY]
    outer, runtime = GlobalHydra.instance().hydra, copy.deepcopy(JobRuntime().conf)
    GlobalHydra.instance().clear()
    try:
        with initialize_config_module("riskrace_configs", "riskrace", version_base="1.3"):
            SourcesRegistry.instance().register(_Folder)
            ConfigStore.instance().store(PRIMARY, _primary(given[-1] if given else {}, folders))
            yield GlobalHydra.instance().hydra
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(f"The config cannot be composed: {error}") from error
    finally:
        GlobalHydra.instance().hydra, JobRuntime().conf = outer, runtime


def _primary(document: dict[str, Any], folders: Folders) -> dict[str, Any]:
    """A user's primary config on top of ours, whether or not its defaults name that. Ours has the groups."""
    defaults, hydra = document.get("defaults", []), document.get("hydra") or {}
    if not isinstance(defaults, list) or not isinstance(hydra, dict):
        raise InputError("In a config, defaults must be a list, and hydra a group of settings.")
    plain: list[Any] = ["config"]
    overrides = []
    for entry in defaults:
        if isinstance(entry, dict) and len(entry) == 1:
            [(key, option)] = entry.items()
            group = str(key).split()[-1].lstrip("/")
            if group in GROUPS[:-1] or str(key).startswith("override "):
                overrides.append({f"override {group}": option})
                continue
        if entry not in ("config", "/config"):
            plain.append(entry)
    paths = [*(f"typed://{Path(folder).resolve()}" for folder in folders), *hydra.get("searchpath", ())]
    plain += ["_self_"] * ("_self_" not in plain)
    plain += [{"experiment": None}] * (
        not any(isinstance(one, dict) and "experiment" in one for one in plain)
    )
    defaults = [*plain, *overrides]
    return document | {"defaults": defaults, "hydra": hydra | {"searchpath": paths}}
