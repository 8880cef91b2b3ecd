"""Each update of both hCRM samplers, alone: it must leave the posterior as it finds it.

In a whole sweep, the other updates repair much of what a wrong one does. So many chains are first run to the
posterior of `calibrate_hcrm`'s cohort, and then take one update many times over. No summary of the state, and
no product of two, may drift. Each update is also run with one of its inputs wrong, and must then be caught.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.stats import rankdata

from experiments.calibration.hcrm import COHORT, INTERVAL, LIMIT, PRIORS
from experiments.common import parser, print_table
from hcrm.blocked import state as blocked
from hcrm.blocked.events import allocate, impute
from hcrm.blocked.masses import update_masses, update_root
from hcrm.blocked.trajectories import move_coefficients, move_masses
from hcrm.gibbs import state as marginal
from hcrm.gibbs import sweep
from hcrm.gibbs.allocation import allocate_events
from hcrm.gibbs.locations import move_locations
from hcrm.gibbs.rates import Rates
from hcrm.gibbs.regrouping import regroup
from hcrm.model.exposure import Exposure
from hcrm.model.kernels import Kernel
from hcrm.model.priors import Priors
from riskrace.cohort import Cohort
from riskrace.runtime.devices import make_key
from riskrace.sampling.philox import shifted

UPDATES = {
    "marginal": ("coefficients", "scales", "kernel", "locations", "groups", "events"),
    "blocked": ("coefficients", "scales", "hidden outcomes", "large masses", "allocation", "root", "masses"),
}
_KERNEL = "ornstein_uhlenbeck"
#: A broken update has one input multiplied by this.
_FAULT = 4.0


def _scales(key: Any, state: Any, data: Any, fault: Any) -> Any:
    return state._replace(
        scales=sweep.update_scales(key, state.scales, state.coefficients * fault, data.priors)
    )


def _marginal_update(key: Any, state: Any, data: Any, which: Any, faults: Any) -> Any:
    kernel, places = Kernel(_KERNEL, state.kernel), data.risk_sets.place(state.locations)
    exposure = Exposure.of(data.risk_sets, kernel, data.risk_sets.at_risk(state.coefficients))
    integral = sweep.log_marginal(state, data, exposure, places)[1]
    exposure = exposure._replace(kernel=Kernel(_KERNEL, state.kernel * faults[3]))
    sites, candidates = move_locations(shifted(key, 1, 1), state, data, exposure)
    used = state.events.any(axis=0)
    filled = jax.tree.map(
        lambda old, new: jnp.where(jnp.broadcast_to(used, old.shape), old, new[0]), sites, candidates
    )
    updates = [
        lambda: sweep.update_coefficients(
            key, state, data._replace(design=data.design * faults[0]), kernel, places
        ),
        lambda: _scales(key, state, data, faults[1]),
        lambda: sweep.update_kernel(
            key,
            state,
            data._replace(node_weights=data.node_weights * faults[2], times=data.times * faults[2]),
            _KERNEL,
            places,
        )[0],
        lambda: state._replace(locations=sites.locations),
        lambda: regroup(key, state, data, kernel, sites, candidates, integral * faults[4])[0],
        lambda: allocate_events(
            key, state._replace(locations=filled.locations), data, kernel, filled, integral * faults[5]
        ),
    ]
    return jax.lax.switch(which, updates)


def _blocked_update(key: Any, state: Any, data: Any, which: Any, faults: Any) -> Any:
    matrix, exits = blocked.spread(Kernel(_KERNEL, state.kernel), data.edges), state.exits
    at_risk = jnp.maximum(data.at_risk(exits, data.risks(state.coefficients)), 0)

    def measures() -> Any:
        """The last three updates are valid only in a row."""
        seated = allocate(key, state.masses ** (1 / faults[4]), exits, data, matrix)
        for_root, for_masses = (Rates.of(data.priors, fault * at_risk @ matrix, 2) for fault in faults[5:])
        moved = update_root(shifted(key, 1, 1), state._replace(seated=seated), data, for_root)
        return moved._replace(masses=update_masses(shifted(key, 4, 1), moved, data, for_masses))

    updates = [
        lambda: move_coefficients(key, state, data, exits._replace(totals=exits.totals * faults[0]), matrix)[
            0
        ],
        lambda: _scales(key, state, data, faults[1]),
        lambda: state._replace(
            exits=impute(key, state._replace(masses=state.masses * faults[2] ** 2), data, matrix)
        ),
        lambda: move_masses(key, state, data, exits, at_risk * faults[3], _KERNEL),
        measures,
    ]
    return jax.lax.switch(which, updates)


def _summaries(state: Any) -> np.ndarray:
    """Numbers that describe each chain, with axes (chains, summaries)."""
    parts = [state.kernel, state.coefficients, state.scales]
    if isinstance(state, marginal.State):
        parts += [
            state.events.any(axis=1).sum(axis=1),
            state.tables.sum(axis=(1, 2)),
            state.events[:, 0].sum(axis=1),
        ]
        parts += [np.take_along_axis(state.locations, np.asarray(state.slots[:, :4]), axis=1)]
    else:
        moments, followed = state.exits.moments, state.masses[..., :8]
        parts += [state.concentration, state.root[:, :8].sum(axis=1), state.exits.causes[:, 2]]
        parts += [followed[..., :4].sum(axis=2), followed.sum(axis=2), np.sort(followed.sum(axis=1))[:, -3]]
        parts += [(moments.cells + moments.shares)[:, 1]]
    return np.column_stack([np.reshape(part, (len(part), -1)) for part in parts])


def _drift(before: Any, after: Any) -> float:
    """The largest paired z-score among the ranks of the summaries and their products."""
    ranks = rankdata(np.concatenate([_summaries(one) for one in jax.device_get((before, after))]), axis=0)
    ranks = np.pad(ranks / len(ranks) - 0.5, ((0, 0), (0, 1)), constant_values=1)
    old, new = np.split(ranks[:, :, None] * ranks[:, None], 2)
    return float((np.abs((new - old).sum(axis=0)) / np.sqrt(((new - old) ** 2).sum(axis=0) + 1e-12)).max())


def drifts(sampler: str, chains: int) -> pd.DataFrame:
    """For each update, the largest z-score as it is, and when it is broken."""
    table, kinds = COHORT, {"delayed_entry", "unknown_cause"}
    start: Callable[..., Any]
    if sampler == "blocked":
        table, kinds, update = INTERVAL, kinds | {"interval"}, _blocked_update
        arrange: Any = partial(blocked.prepare, shared=False, warmup=0, cells=8)
        start = partial(blocked.initial_state, kernel=_KERNEL)
    else:
        update, arrange = _marginal_update, partial(marginal.prepare, shared=False, warmup=0, capacity=8)
        start = partial(marginal.initial_state, kernel=_KERNEL, n_causes=2, capacity=8)
    causes = table["event"].fillna(-1).to_numpy(int)
    upper = np.where(causes == 0, np.inf, table.get("upper", table["time"]).fillna(table["time"]))
    design, time, entry = (table[name].to_numpy() for name in (["z"], "time", "entry"))
    cohort = Cohort.of(design, time, causes, 2, entry=entry, upper=upper, kinds=frozenset(kinds))
    keys, names = jax.random.split(make_key(0), chains), UPDATES[sampler]

    @jax.jit
    def begin() -> Any:
        data = arrange(cohort, Priors(**PRIORS))
        states = jax.vmap(lambda key: start(key, data))(keys)
        return data, states._replace(log_steps=states.log_steps + 0.4)

    @jax.jit
    def step(states: Any, data: Any, number: Any, which: Any, faults: Any) -> Any:
        return jax.vmap(lambda key, state: update(shifted(key, number, 0), state, data, which, faults))(
            keys, states
        )

    data, settled = jax.device_get(begin())

    def run(states: Any, first: int, schedule: Sequence[int], broken: int = -1) -> Any:
        faults = np.where(np.arange(len(names)) == broken, _FAULT, 1).astype(np.float32)
        for number, which in enumerate(schedule, first):
            states = step(states, data, np.uint32(number), np.int32(which), faults)
        return states

    settled = run(settled, 1, [*range(5 if sampler == "blocked" else 6)] * 40)
    scores = [
        [_drift(settled, run(settled, 1000, [i] * 12, broken)) for broken in (-1, i)]
        for i in range(len(names))
    ]
    return pd.DataFrame(scores, pd.Index(names, name=sampler), ["as it is", "broken"])


def main(argv: Sequence[str] | None = None) -> None:
    """Print the z-scores, and fail if a right update is beyond `LIMIT` or a broken one is not."""
    options = parser(__doc__).parse_args(argv)
    tables = [drifts(sampler, 512 if options.quick else 4096) for sampler in UPDATES]
    for table in tables:
        print_table(table)
    if not all((table["as it is"] < LIMIT).all() and (table["broken"] > LIMIT).all() for table in tables):
        raise SystemExit(f"A z-score is on the wrong side of {LIMIT}.")


if __name__ == "__main__":
    main()
