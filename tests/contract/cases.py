"""Every estimator, with settings that make it quick."""

from riskrace.models import build_model

CHAINS = {"warmup": 60, "draws": 20, "thin": 1, "chains": 2}
RACING = {"max_subrisks": 2, "prune": False}

#: For each case, the model's name and its settings.
SURVIVAL = {
    "wdr": ("wdr", {**RACING, **CHAINS}),
    "ldr": ("ldr", {**RACING, **CHAINS}),
    "wdr-nuts": ("wdr", {"max_subrisks": 2, **CHAINS, "inference": "nuts"}),
    "wdr-map": ("wdr", {"max_subrisks": 2, "inference": "map"}),
    "gp": ("gp", {}),
    "gp_hazard": ("gp_hazard", {}),
    "weibull": ("weibull", {}),
    "hcrm": ("hcrm", CHAINS),
    "aalen_johansen": ("aalen_johansen", {}),
}
CLASSIFIERS = {"wdr_classifier": ("wdr_classifier", {"max_subrisks": 2, **CHAINS})}
CASES = {**SURVIVAL, **CLASSIFIERS}


def build(case, **changes):
    name, settings = CASES[case]
    return build_model(name, **{**settings, **changes})
