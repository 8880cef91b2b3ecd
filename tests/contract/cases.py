"""Every estimator, with settings that make it quick, and a cohort that has every awkward feature at once."""

import numpy as np
import pandas as pd

from riskrace.estimator.registry import build_model
from riskrace.runtime.packaged import group_options

ROWS = 32
LAPLACE = {"restarts": 0, "draws": 20}
CHAINS = {"warmup": 60, "draws": 20, "thin": 1, "chains": 2}
RACING = {"max_subrisks": 2, "prune": False}

#: For each case, the model's name and its settings.
SURVIVAL = {
    "wdr": ("wdr", {**RACING, **CHAINS}),
    "ldr": ("ldr", {**RACING, **CHAINS}),
    "wdr-nuts": ("wdr", {"max_subrisks": 2, **CHAINS, "inference": "nuts"}),
    "wdr-map": ("wdr", {"max_subrisks": 2, "inference": "map"}),
    "gp": ("gp", LAPLACE),
    "gp_hazard": ("gp_hazard", LAPLACE),
    "weibull": ("weibull", {"draws": 20}),
    "hcrm": ("hcrm", CHAINS),
    "deep_wdr": ("deep_wdr", {"max_subrisks": 1, "width": 4, "members": 2}),
    "stack": ("stack", {"members": ["cox", "aalen_johansen"], "folds": 3}),
    "cox": ("cox", {"draws": 20}),
    "fine_gray": ("fine_gray", {"draws": 20}),
    "aalen_johansen": ("aalen_johansen", {"draws": 20}),
}
CLASSIFIERS = {"wdr_classifier": ("wdr_classifier", {"max_subrisks": 2, **CHAINS})}
CASES = {**SURVIVAL, **CLASSIFIERS}


def build(case, **changes):
    name, settings = CASES[case]
    return build_model(name, **{**settings, **changes})


def config_of(case):
    """The settings with which `run` builds a case."""
    name, settings = CASES[case]
    config = {"model": name} | {key: settings[key] for key in settings.keys() & {"inference"}}
    for key in sorted(settings.keys() - {"inference"}):
        config[f"{'model' if key in group_options('model')[name] else 'inference'}.{key}"] = settings[key]
    return config


def awkward_cohort():
    """Tied times, a time of 0, an absent cause, and more features than rows. Only hot parts leak."""
    rng = np.random.default_rng(0)
    hot = np.arange(ROWS) % 2 == 0
    time = np.ceil(np.where(hot, rng.uniform(1, 8, ROWS), rng.uniform(6, 24, ROWS)))
    event = np.where(hot, "leak", np.where(np.arange(ROWS) % 4 == 1, "wear", "running"))
    time[0] = 0
    X = pd.DataFrame({"hot": hot, "load": rng.lognormal(size=ROWS), "constant": 3.0})
    X["load again"] = X["load"]
    X["age"] = np.where(np.arange(ROWS) % 7 == 3, np.nan, rng.normal(60, 10, ROWS))
    X["site"] = rng.choice(["<b>", "=1+1", "$x$"], ROWS)
    noise = pd.DataFrame(rng.normal(size=(ROWS, ROWS - 5))).add_prefix("gene ")
    return X.join(noise), pd.DataFrame({"time": time, "event": event})


X, Y = awkward_cohort()
