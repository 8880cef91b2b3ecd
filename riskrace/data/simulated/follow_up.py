"""How a simulated subject is watched: entry, updates of the covariates, censoring and lost details."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from riskrace.cohort import CENSORED, UNKNOWN_CAUSE
from riskrace.curves import check_times
from riskrace.data.simulated.formulas import uniforms
from riskrace.data.simulated.laws import SHORTEST, Mixture, choose
from riskrace.errors import InputError, check_number

_KEY = "data.scenario.follow_up"
#: An event follows the start of its period by at least this share of it, which float32 can still tell.
_INSTANT = 1e-6


class History(NamedTuple):
    """One subject's periods between updates, as in `riskrace.cohort.Cohort`. Some are never `reached`."""

    design: Float[Array, "periods features"]
    entry: Float[Array, " periods"]
    time: Float[Array, " periods"]
    upper: Float[Array, " periods"]
    cause: Int[Array, " periods"]
    reached: Bool[Array, " periods"]


@dataclass(frozen=True)
class FollowUp:
    """The ``follow_up`` section of a scenario, which docs/guide/studies.md describes key by key."""

    entry: float | Sequence[float] = 0.0
    updates: Sequence[float] = ()
    end: float | None = None
    dropout: float | None = None
    cut_short: float = 0.0
    visits: float | None = None
    interval: float = 0.0
    unknown_cause: float = 0.0
    unknown_time: float = 0.0

    def __post_init__(self) -> None:
        for name in ("end", "dropout", "visits"):
            if getattr(self, name) is not None:
                check_number(f"{_KEY}.{name}", getattr(self, name))
        for name in ("cut_short", "interval", "unknown_cause", "unknown_time"):
            share = getattr(self, name)
            if isinstance(share, bool) or not isinstance(share, Real) or not 0 <= float(share) <= 1:
                raise InputError(f"{_KEY}.{name} must be a share from 0 to 1, not {share!r}.")
        entry = check_times(self.entry, f"{_KEY}.entry")
        if len(entry) > 2 or entry[0] > entry[-1]:
            raise InputError(f"{_KEY}.entry must be one time or a range [low, high], not {self.entry!r}.")
        updates: Any = check_times(self.updates, f"{_KEY}.updates") if np.size(self.updates) else []
        object.__setattr__(self, "entry", (float(entry[0]), float(entry[-1])))
        object.__setattr__(self, "updates", tuple(map(float, updates)))
        if (np.diff([entry[-1], *updates, self.end or np.inf]) <= 0).any():
            raise InputError(f"In {_KEY}, entry, the updates and end must follow one another in time.")
        if self.interval and self.visits is None:
            raise InputError(f"{_KEY}.interval needs {_KEY}.visits, the time between two visits.")
        if self.unknown_time and self.updates:
            raise InputError(f"{_KEY}.unknown_time cannot be combined with updates. Leave one out.")

    @property
    def first_entry(self) -> float:
        """The earliest time at which anybody is at risk."""
        return float(np.min(self.entry))

    @property
    def kinds(self) -> frozenset[str]:
        """The `riskrace.cohort.OUTCOME_KINDS` that can arise."""
        present = {
            "delayed_entry": np.max(self.entry) > 0,
            "time_varying": self.updates,
            "interval": self.interval,
            "unknown_cause": self.unknown_cause,
            "unknown_time": self.unknown_time,
        }
        return frozenset(kind for kind, found in present.items() if found)

    def watch(
        self,
        key: PRNGKeyArray,
        n_variates: int,
        subject: Callable[[Array], tuple[Array, list[Mixture], Array]],
    ) -> History:
        """Simulate one subject by Algorithm 1 of Zhang et al. (2023): a new race after every update.

        `subject` turns `n_variates` uniform variates into covariates, the laws of the causes, and a pair of
        variates for each cause. All come from one call of the generator, which is slow to compile.
        """
        variates = uniforms(key, 8 + (len(self.updates) + 1) * (1 + n_variates))
        arrival, leaving, cut, cut_at, visited, phase, masked, untimed = variates[:8]
        first = self.first_entry + np.ptp(self.entry) * arrival
        entry = jnp.append(first, jnp.asarray(self.updates, float))
        last = jnp.asarray(self.end or np.inf, float)
        if self.dropout:
            last = jnp.minimum(last, first - jnp.log(leaving) / self.dropout)
        untimed = untimed < self.unknown_time  # watched to the event, or a known cause would tell its time
        stop = jnp.minimum(jnp.append(entry[1:], jnp.inf), jnp.where(untimed, jnp.inf, last))

        def race(variates: Array, start: Array) -> tuple[Array, Array, Array]:
            winner, (design, laws, own) = variates[0], subject(variates[1:])
            time = jnp.stack([law.draw(start, pair) for law, pair in zip(laws, own, strict=True)]).min()
            time = jnp.maximum(time, start * (1 + _INSTANT) + SHORTEST)
            # The winner goes by the hazards: comparing the times would fail where they round alike.
            return design, time, 1 + choose(jnp.stack([law.log_hazard(time) for law in laws]), winner)

        design, event_time, cause = jax.vmap(race)(variates[8:].reshape(len(entry), -1), entry)
        if self.cut_short:
            ended = jnp.where(event_time <= stop, event_time, jnp.inf).min()
            early = first + cut_at * (jnp.minimum(ended, last) - first)
            stop = jnp.where((cut < self.cut_short) & ~untimed, jnp.minimum(stop, early), stop)
        happened = event_time <= stop
        reached = (jnp.cumsum(happened) - happened == 0) & (entry < stop)
        time = upper = jnp.minimum(event_time, stop)
        if self.interval and self.visits:
            seen_late, visit = happened & (visited < self.interval), time - phase * self.visits
            time = jnp.where(seen_late, jnp.maximum(visit, entry), time)
            upper = jnp.where(seen_late, jnp.minimum(visit + self.visits, stop), upper)
        cause = jnp.where((masked < self.unknown_cause) & ~untimed, UNKNOWN_CAUSE, cause)
        return History(
            design,
            entry,
            jnp.where(untimed, entry, time),
            jnp.where(happened & ~untimed, upper, jnp.inf),
            jnp.where(happened, cause, CENSORED).astype(jnp.int32),
            reached,
        )
