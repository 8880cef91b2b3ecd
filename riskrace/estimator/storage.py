"""Saving and loading fitted models as ``model.zip``."""

import copy
import os
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from riskrace.data.design.terms import Terms
from riskrace.errors import InputError, check_flag
from riskrace.estimator.model import Estimator, validate_settings
from riskrace.estimator.registry import ShadowedError, import_model
from riskrace.notices import Notice, notify
from riskrace.posterior import Fit
from riskrace.runtime.archive import ArchiveError, read_archive, write_archive
from riskrace.runtime.migrations import MODEL_FORMAT, upgrade_model
from riskrace.runtime.packaged import group_options
from riskrace.version import __version__

_DOCUMENT = "model.json"


def save_model(
    model: Estimator, path: str | os.PathLike[str], keep_rows: bool = False, times: Any = None
) -> None:
    """Write a fitted model."""
    check_is_fitted(model)
    check_flag("keep_rows", keep_rows)
    model = copy.copy(model)
    if "keep_rows" in model.get_params(deep=False):
        model.set_params(keep_rows=keep_rows)
    if keep_rows and model.predictor_.holds_rows:
        notify(
            "training_rows_saved",
            "The saved model holds its training rows, or enough to work them out, so share it as you would "
            "the data. For a file without them, set model.keep_rows=false.",
        )
    elif model.predictor_.holds_rows:
        model.predictor_ = model.predictor_.shareable(times)
    write_archive(path, _DOCUMENT, *described(model))


def described(model: Estimator) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The JSON-able document and the arrays from which a fitted model is `built` again."""
    fit, settings, arrays = model.fit_, model.get_params(deep=False), model.fit_.all_arrays
    settings = {
        name: value for name, value in settings.items() if name != "optimiser" or isinstance(value, str)
    }
    document = {
        "format": MODEL_FORMAT,
        "riskrace": __version__,
        "class": _target_of(type(model)),
        "settings": settings,
        "encoder": model.terms_.to_json(),
        "state": model.state(),
        "fit": {"draws": fit.draws, "chains": fit.chains, "approximate": fit.approximate, "info": fit.info},
        "others": [one.info for one in fit.others],
        "diagnostics": model.diagnostics_,
        "notices": [notice.to_json() for notice in model.notices_],
        "shapes": {name: list(np.shape(array)) for name, array in arrays.items()},
    }
    return document, arrays


def load(path: str | os.PathLike[str]) -> Any:
    """Read a fitted model from a ``model.zip``, or from the output folder that holds one.

    Loading runs no code from the file and builds only riskrace's own model classes. The model has
    ``device="auto"``, wherever it was fitted.

    Raises
    ------
    InputError
        If the file is missing, damaged, of another kind, or from a newer riskrace.
    """
    file = Path(path).expanduser()
    if file.is_dir():
        file /= "model.zip"
    if not file.is_file():
        raise InputError(f"There is no saved model at {file}. Give the model.zip that a fit wrote.")
    try:
        return built(*read_archive(file, _DOCUMENT))
    except ShadowedError:
        raise
    except ArchiveError as error:
        reason = str(error)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        reason = f"its contents are damaged ({type(error).__name__}: {error})"
    raise InputError(f"{file} cannot be loaded as a riskrace model: {reason}.")


def _target_of(model_class: type) -> str:
    for target in registered_targets():
        if target.endswith(f".{model_class.__name__}") and import_model(target) is model_class:
            return target
    notify(
        "unregistered_model",
        f"{model_class.__name__} is saved, but can be loaded only once a file in configs/model names it.",
    )
    return f"{model_class.__module__}.{model_class.__name__}"


def built(document: dict[str, Any], arrays: dict[str, np.ndarray]) -> Any:
    """The model that was `described`."""
    if document["format"] > MODEL_FORMAT:
        raise ArchiveError(
            f"it has format {document['format']}, from a newer riskrace, and this one reads formats up to "
            f"{MODEL_FORMAT}. Upgrade riskrace"
        )
    if document["class"] not in registered_targets():
        raise ArchiveError(f"it names the class {document['class']!r}, which is not a registered model")
    if document["shapes"] != {name: list(array.shape) for name, array in arrays.items()}:
        raise ArchiveError("some of its arrays are missing or of the wrong shape")
    upgrade_model(document, arrays)
    settings = document["settings"] | {"device": "auto"}
    model = import_model(document["class"])(**settings)
    validate_settings(model)
    parts: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    for name, array in arrays.items():
        number, own = found.groups() if (found := re.fullmatch(r"(\d+):(.*)", name)) else ("", name)
        parts[number][own] = array
    terms, fit = Terms.from_json(document["encoder"]), Fit(parts[""], **document["fit"])
    others = [
        replace(fit, arrays=parts[str(n)], info=info) for n, info in enumerate(document.get("others", ()))
    ]
    fit = replace(fit, others=tuple(others))
    model.predictor_ = model.restored(terms, fit, document["state"])
    model.diagnostics_ = dict(document["diagnostics"])
    model.notices_ = [Notice(**notice) for notice in document["notices"]]
    return model


def registered_targets() -> list[str]:
    """The import paths of the classes that a saved model may name."""
    return sorted({config["_target_"] for config in group_options("model").values()})
