"""The registry of models: one YAML file each, naming its class in ``_target_``."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from riskrace.errors import InputError, check_choice, suggest
from riskrace.estimator.model import Estimator, validate_settings
from riskrace.runtime.packaged import group_options


class ShadowedError(InputError):
    """A user's own module stands in the way of a family's package."""


def import_model(target: str) -> Any:
    """The estimator class at an import path."""
    module, _, name = str(target).rpartition(".")
    if module in ("gp", "racing", "hcrm") and (spec := find_spec(module)):
        found_at = Path(spec.origin or next(iter(spec.submodule_search_locations or ()))).resolve()
        if found_at != Path(__file__).resolve().parents[2] / module / "__init__.py":
            raise ShadowedError(f"{found_at} hides riskrace's package {module}, which has {name}. Rename it.")
    try:
        found = getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"model._target_={target} cannot be imported: {error}.") from error
    if not (isinstance(found, type) and issubclass(found, Estimator)):
        raise InputError(f"model._target_={target} is not a riskrace estimator.")
    return found


def models_supporting(kinds: frozenset[str], weightings: frozenset[str] = frozenset()) -> list[str]:
    """The names of the models that can fit all of these outcome kinds, the most versatile first."""
    classes = {}
    for name, config in group_options("model").items():
        with suppress(ShadowedError):
            classes[name] = import_model(config["_target_"])
    able = [name for name in classes if kinds <= classes[name].outcome_kinds]
    able = [name for name in able if weightings - {"count"} <= classes[name].weightings]
    return sorted(able, key=lambda name: -len(classes[name].inferences))


def model_settings(section: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a model's config that are arguments of its class."""
    return {key: value for key, value in section.items() if key not in ("name", "_target_", "defaults")}


def build_model(name: str, **settings: Any) -> Any:
    """The estimator of ``model=name``, with some arguments changed."""
    check_choice("model", name, group_options("model"))
    section = group_options("model")[name]
    return import_model(section["_target_"])(**{**model_settings(section), **settings})


def model_from_config(config: Mapping[str, Any]) -> Any:
    """The estimator of a resolved config. An ``inference`` key left empty takes the model's default."""
    section, inference = config["model"], dict(config["inference"])
    model_class = import_model(section["_target_"])
    method = inference.pop("name")
    allowed = model_class.inferences or ("none",)
    if method not in allowed:
        raise InputError(
            f"model={section['name']} cannot be fitted with inference={method}. "
            f"Use inference={' or '.join(allowed)}."
        )
    accepted = inspect.signature(model_class).parameters
    own = model_settings(section)
    chosen = {key: value for key, value in inference.items() if value is not None}
    for group, keys in (("model", own), ("inference", chosen)):
        for key in keys.keys() - accepted.keys():
            advice = suggest(key, accepted) or " Leave it out."
            raise InputError(f"{group}.{key} does not apply to model={section['name']}.{advice}")
    shared = {
        "inference": method,
        "censored": config["data"]["censored"],
        "causes": config["data"]["causes"],
        "resolution": config["data"]["resolution"],
        "imputations": config["data"]["imputations"],
        "formula": config["data"]["formula"],
        "accept": config["data"]["accept"],
        "device": config["device"],
        "precision": config["precision"],
        "random_state": config["seed"],
    }
    if shared["formula"] is not None and "formula" not in accepted:
        raise InputError(f"model={section['name']} takes no data.formula. Use data.covariates.")
    shared = {key: value for key, value in shared.items() if key in accepted and value is not None}
    model = model_class(**{**own, **chosen, **shared})
    validate_settings(model)
    return model


def record_settings(model: Estimator, config: dict[str, Any]) -> None:
    """Write the defaults that a model took into its config, so that a later release repeats the same run."""
    settings = model.settings_in_force()
    config["inference"].update({key: settings[key] for key in config["inference"].keys() & settings.keys()})
    config["precision"] = model.precision
