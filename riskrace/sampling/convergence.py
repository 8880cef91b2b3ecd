"""The verdict on a set of chains, in plain words and with a remedy."""

from typing import Any

import numpy as np

from riskrace.notices import notify
from riskrace.sampling.diagnostics import ess, rhat

MOST_RHAT = 1.05
LEAST_ESS = 100
_SEPARATE_MODES_RHAT = 1.3


def judge_chains(traces: dict[str, np.ndarray], warmup: int, thin: int) -> dict[str, Any]:
    """Diagnose identifiable quantities, each with axes (chains, draws), and give notice if they are poor."""
    names = list(traces)
    stacked = np.stack(list(traces.values()), axis=-1)
    rhats, sizes = np.minimum(rhat(stacked), 1e6), ess(stacked)
    judged = np.flatnonzero(np.isfinite(rhats) & np.isfinite(sizes))
    verdict: dict[str, Any] = {
        "converged": False,
        "max_rhat": None,
        "min_ess": None,
        "worst": None,
        "remedy": None,
        "quantities": [{"name": names[i], "ess": float(sizes[i]), "rhat": float(rhats[i])} for i in judged],
    }
    if not len(judged):
        verdict["remedy"] = "Keep more draws, for example inference.draws=250."
        notify(
            "convergence",
            f"The chains are too short to judge their convergence. {verdict['remedy']}",
            level="warning",
        )
        return verdict

    highest, lowest = judged[np.argmax(rhats[judged])], judged[np.argmin(sizes[judged])]
    disagree = bool(rhats[highest] > MOST_RHAT)
    worst = names[highest if disagree else lowest]
    converged = not disagree and bool(sizes[lowest] >= LEAST_ESS)
    verdict.update(
        converged=converged, max_rhat=float(rhats[highest]), min_ess=float(sizes[lowest]), worst=worst
    )
    if converged:
        return verdict

    factor = int(np.clip(np.ceil(2 * LEAST_ESS / sizes[lowest]), 2, 10))
    remedy = f"Run longer chains: inference.warmup={max(warmup, 250) * 2} inference.thin={thin * factor}."
    if rhats[highest] > _SEPARATE_MODES_RHAT:
        remedy += " If they still disagree, the data support several different fits: try a simpler model."
    problem = (
        f"The chains have not converged: they disagree about {worst} "
        f"(R-hat {rhats[highest]:.3f}, where at most {MOST_RHAT} is wanted)."
        if disagree
        else f"The chains have not converged: they hold too little information about {worst} "
        f"(effective sample size {sizes[lowest]:.0f}, where at least {LEAST_ESS} is wanted)."
    )
    verdict["remedy"] = remedy
    notify("convergence", f"{problem} Estimates and bands may be off. {remedy}", level="warning")
    return verdict
