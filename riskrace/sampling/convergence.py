"""The verdict on a set of chains, in plain words and with a remedy."""

from typing import Any

import numpy as np

from riskrace.notices import notify
from riskrace.sampling.diagnostics import ess, mcse, rhat, tail_ess

MOST_RHAT = 1.01
LEAST_ESS = 400
_SEPARATE_MODES_RHAT = 1.3


def poorest(traces: Any, starts: int | None = None) -> tuple[Any, Any]:
    """The largest R-hat and the least effective size, bulk or tail, of all quantities, traced or not."""
    rhats, bulk, tail = rhat(traces, starts), ess(traces), tail_ess(traces)
    xp = rhats.__array_namespace__()
    return xp.nanmax(rhats), xp.nanmin(xp.fmin(bulk, tail))


def could_converge(trace: np.ndarray, starts: int | None = None) -> bool:
    """Whether one quantity meets the verdict. If not, a look at the costlier ones can be spared."""
    return not (rhat(trace, starts) > MOST_RHAT or ess(trace) < LEAST_ESS)


def judge_chains(traces: dict[str, np.ndarray], advice: str, starts: int | None = None) -> dict[str, Any]:
    """Diagnose identifiable quantities, each with axes (chains, draws), and give notice if they are poor.

    ``min_ess`` is the least of the bulk and the tail sizes. `advice` says how to get longer chains.
    """
    names, stacked = list(traces), np.stack(list(traces.values()), axis=-1)
    rhats, bulk, errors = np.minimum(rhat(stacked, starts), 1e6), ess(stacked), mcse(stacked)
    tail = np.where(np.isnan(found := tail_ess(stacked)), bulk, found)
    judged, sizes = np.flatnonzero(np.isfinite(rhats) & np.isfinite(bulk)), np.minimum(bulk, tail)
    figures = {"ess": bulk, "rhat": rhats, "tail_ess": tail, "mcse": errors}
    verdict: dict[str, Any] = {
        "converged": False,
        "max_rhat": None,
        "min_ess": None,
        "worst": None,
        "remedy": None,
        "quantities": [{"name": names[i]} | {key: float(x[i]) for key, x in figures.items()} for i in judged],
    }
    if not len(judged):
        verdict["remedy"] = "Keep more draws, for example inference.draws=250."
        message = f"The chains are too short to judge their convergence. {verdict['remedy']}"
        notify("convergence", message, level="warning")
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

    if rhats[highest] > _SEPARATE_MODES_RHAT:
        advice += " If they still disagree, the data support several different fits: try a simpler model."
    problem = (
        f"The chains have not converged: they disagree about {worst} "
        f"(R-hat {rhats[highest]:.3f}, where at most {MOST_RHAT} is wanted)."
        if disagree
        else f"The chains have not converged: they hold too little information about {worst} "
        f"(effective sample size {sizes[lowest]:.0f}, where at least {LEAST_ESS} is wanted)."
    )
    verdict["remedy"] = advice
    notify("convergence", f"{problem} Estimates and bands may be off. {advice}", level="warning")
    return verdict
