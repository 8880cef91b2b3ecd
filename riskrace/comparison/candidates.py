"""From ``compare.models`` or ``study.models`` to named estimators."""

import inspect
from collections.abc import Mapping
from typing import Any

from riskrace.data.outcomes.validation import Outcomes
from riskrace.errors import InputError, check_choice, suggest
from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.model import validate_settings
from riskrace.estimator.registry import import_model, model_settings
from riskrace.notices import notify
from riskrace.runtime.packaged import group_options

STACK = "stack"
#: Arguments that the run sets for every model. Other outcome labels would make the scores incomparable.
_FIXED = ("censored", "causes")


def compared_models(config: Mapping[str, Any], task: str = "compare") -> dict[str, SurvivalEstimator]:
    """The estimators that the ``models`` of a task list, by name.

    ``model.*`` applies to the entries of that model, and ``inference.*`` to every entry that can use that
    kind of inference. An entry's own keys come last.
    """
    own, setting = config["model"]["name"], f"{task}.models"
    listed = config[task]["models"]
    if listed is None:
        listed = list(dict.fromkeys([own, "cox", "aalen_johansen"]))
    entries = [_entry(item, setting) for item in (listed if isinstance(listed, list) else [listed])]
    if not entries:
        raise InputError(f"{setting} is empty. List some, such as '{setting}=[wdr,aalen_johansen]'.")
    sections = {**group_options("model"), own: config["model"]}
    changed = model_settings(sections[own]) != model_settings(group_options("model").get(own, {}))
    if changed and all(entry["model"] != own for entry in entries):
        raise InputError(
            f"The model.* settings belong to model={own}, which {setting} does not list. List it, or "
            f"give an entry settings of its own, as in '{setting}=[{{model:ldr,max_subrisks:2}}]'."
        )
    models: dict[str, SurvivalEstimator] = {}
    unused = {key for key, value in config["inference"].items() if value is not None} - {"name"}
    for entry in entries:
        kind = entry.pop("model")
        check_choice(f"Each of {setting}", kind, sections)
        name = str(entry.pop("name", None) or _describe(kind, entry))
        if name in models or (name == STACK and config[task].get("stack")):
            raise InputError(f"{setting} has '{name}' twice. Name one: {{model:{kind},name:other}}.")
        models[name], taken = _build(name, sections[kind], entry, config, setting)
        unused -= taken
    if unused:
        keys = ", ".join(f"inference.{key}" for key in sorted(unused))
        notify("unused_setting", f"No model in {setting} uses {keys}.")
    return models


def able_models(
    models: Mapping[str, SurvivalEstimator], outcomes: Outcomes, config: Mapping[str, Any]
) -> dict[str, SurvivalEstimator]:
    """Refuse a model that cannot fit these outcomes, or leave it out if the user did not ask for it."""
    able = {}
    for name, model in models.items():
        try:
            model.check_outcomes(outcomes.kinds, outcomes.weightings)
            able[name] = model
        except InputError as error:
            if config["compare"]["models"] is not None or name == config["model"]["name"]:
                raise
            notify(
                "model_left_out", f"{name} is left out of the comparison: {str(error).partition('. ')[0]}."
            )
    return able


def _entry(item: Any, setting: str) -> dict[str, Any]:
    entry = dict(item) if isinstance(item, Mapping) else {"model": item}
    if "model" not in entry:
        raise InputError(f"The entry {item} of {setting} needs a model, as in {{model:wdr,max_subrisks:1}}.")
    return entry


def _describe(kind: str, settings: Mapping[str, Any]) -> str:
    return " ".join([kind, *(f"{key}={value}" for key, value in settings.items())])


def _build(
    name: str, section: Mapping[str, Any], given: Mapping[str, Any], config: Mapping[str, Any], setting: str
) -> tuple[SurvivalEstimator, set[str]]:
    """An estimator, and the keys of ``inference`` that apply to it."""
    model_class = import_model(section["_target_"])
    if not issubclass(model_class, SurvivalEstimator):
        raise InputError(f"{name} predicts no curves, so it cannot be compared. Take it out of {setting}.")
    accepted = inspect.signature(model_class).parameters.keys() - set(_FIXED)
    own = {**model_settings(section), **given}
    for key in sorted(own.keys() - accepted):
        raise InputError(f"In {setting}, {section['name']} has no setting '{key}'.{suggest(key, accepted)}")
    shared = {"device": config["device"], "precision": config["precision"], "random_state": config["seed"]}
    shared |= {name: config["data"][name] for name in ("resolution", "imputations")}
    method = config["inference"]["name"]
    if method in model_class.inferences and given.get("inference", method) == method:
        shared |= {**config["inference"], "inference": method}
    shared = {key: value for key, value in shared.items() if key in accepted and value is not None}
    model = model_class(**(shared | own))
    try:
        validate_settings(model)
    except InputError as error:
        raise InputError(f"In {setting}, {name}: {error}") from error
    return model, set(shared)
