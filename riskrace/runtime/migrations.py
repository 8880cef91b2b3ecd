"""The only module that knows of older files. Each function takes one format to the next."""

from collections.abc import Callable
from typing import Any

import numpy as np

from riskrace.errors import InputError, check_integer

Document = dict[str, Any]
Arrays = dict[str, np.ndarray]

#: What older files mean where they lack an argument, since its class gained it later.
_IMPLIED: dict[str, Document] = {
    "racing.DelegateRacing": {"plateau": False, "proportional": False, "smooth": False},
    "racing.DeepRacing": {"proportional": False},
    "gp.GPSurvival": {"noise": "normal"},
    "hcrm.MixtureHazards": {"sampler": "marginal", "strict": False},
    "gp.GPHazard": {"strict": False},
    "gp.WeibullHazards": {"firth": False},
    "riskrace.baselines.CauseSpecificCox": {"firth": False},
    "riskrace.baselines.FineGray": {"firth": False},
}


def _model_2(document: Document, arrays: Arrays) -> None:
    if document["class"].startswith("gp."):
        document["fit"]["info"].setdefault("draw_cells", 40)


def _model_3(document: Document, arrays: Arrays) -> None:
    """A classical baseline needs its risk sets to be pooled. The events and rounded jumps stand in."""
    document["settings"] = _IMPLIED.get(document["class"], {}) | document["settings"]
    if not document["class"].endswith("Classifier"):
        document["settings"]["imputations"] = 0
    if document["class"].endswith(("CauseSpecificCox", "FineGray")) and len(arrays["centre"]):
        jumps = np.diff(arrays["cumulative"])
        with np.errstate(divide="ignore"):
            arrays["training_null"] = 2 ** (np.round(2 * np.log2(jumps)) / 2)
        events = np.cumsum(jumps > 0, axis=1)
        arrays |= {"training_left": events, "training_at_risk": 1 + events[:, -1:] - events}


def _config_2(config: Document) -> None:
    config["data"] = {"imputations": 0} | (config.get("data") or {})
    if isinstance(model := config.get("model"), dict):
        config["model"] = _IMPLIED.get(str(model.get("_target_")), {}) | model


_MODEL_STEPS: tuple[Callable[[Document, Arrays], None], ...] = (_model_2, _model_3)
_CONFIG_STEPS: tuple[Callable[[Document], None], ...] = (_config_2,)
MODEL_FORMAT, CONFIG_FORMAT = 1 + len(_MODEL_STEPS), 1 + len(_CONFIG_STEPS)


def upgrade_model(document: Document, arrays: Arrays) -> None:
    """Bring the contents of a ``model.zip`` to `MODEL_FORMAT`."""
    for step in _MODEL_STEPS[document["format"] - 1 :]:
        step(document, arrays)


def upgrade_config(config: Document) -> bool:
    """Bring the contents of a ``config.yaml`` to `CONFIG_FORMAT`, less the number.

    Returns whether they spell out every setting, which is also how format 1, without a number, is known.
    """
    data = config.get("data")
    complete = isinstance(data, dict) and {"censored", "stream", "chunk_rows"} <= data.keys()
    if "format" not in config and not complete:
        return False
    check_integer("A config's format", number := config.pop("format", 1), 1)
    if number > CONFIG_FORMAT:
        raise InputError(
            f"The config has format {number}, from a newer riskrace, and this one reads formats up to "
            f"{CONFIG_FORMAT}. Upgrade riskrace."
        )
    for step in _CONFIG_STEPS[number - 1 :]:
        step(config)
    return complete
