"""The arrays that every model is fitted to."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

CENSORED = 0
UNKNOWN_CAUSE = -1

#: What an outcome table can hold beyond exact events and right censoring, and how a message calls it.
OUTCOME_KINDS = {
    "delayed_entry": "delayed entry",
    "time_varying": "time-varying covariates",
    "interval": "left- or interval-censored events",
    "unknown_cause": "events of unknown cause",
    "unknown_time": "events at an unknown time",
}


class Cohort(eqx.Module):
    """Encoded covariates and validated outcomes, as a pytree.

    A row is at risk from `entry` and known to be event-free until `time`.

    ================  ===========  =========  =========================
    row               time         upper      cause
    ================  ===========  =========  =========================
    event seen        t            t          1..J, or `UNKNOWN_CAUSE`
    right-censored    t            inf        `CENSORED`
    interval, left    lower bound  the bound  1..J, or `UNKNOWN_CAUSE`
    time unknown      entry        inf        1..J
    ================  ===========  =========  =========================

    `design` has no intercept. `weight` is 1 for a row of data and 0 for padding. `subject` numbers the
    subjects from 0. `kinds` lists the `OUTCOME_KINDS` present, so that jitted code pays only for those.

    If the rows have a `count` of identical subjects or a sampling weight, `weight` is the product of the two.
    `cluster` numbers the clusters from 0. Both are None unless the table has them.

    So are `stratum`, `offset` and `groups`, unless a formula has them. Each factor has so many `levels`,
    which `groups` numbers from 0. A row with a negative number has no effect of that factor.
    """

    design: Float[Array, "rows features"]
    entry: Float[Array, " rows"]
    time: Float[Array, " rows"]
    upper: Float[Array, " rows"]
    cause: Int[Array, " rows"]
    weight: Float[Array, " rows"]
    subject: Int[Array, " rows"]
    n_causes: int = eqx.field(static=True)
    kinds: frozenset[str] = eqx.field(static=True, default=frozenset())
    count: Float[Array, " rows"] | None = None
    cluster: Int[Array, " rows"] | None = None
    stratum: Int[Array, " rows"] | None = None
    offset: Float[Array, " rows"] | None = None
    groups: Int[Array, "rows factors"] | None = None
    levels: tuple[int, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(
        cls,
        design: Any,
        time: Any,
        cause: Any,
        n_causes: int,
        *,
        entry: Any = None,
        upper: Any = None,
        subject: Any = None,
        kinds: frozenset[str] = frozenset(),
        count: Any = None,
        weight: Any = None,
        cluster: Any = None,
        levels: tuple[int, ...] = (),
        **terms: Any,
    ) -> "Cohort":
        """Build a cohort in the current precision. By default events are exact and entry is at 0.

        `weight` is the sampling weight, which is multiplied by `count` here.
        """
        time, cause = jnp.asarray(time, float), jnp.asarray(cause, jnp.int32)
        count = None if count is None else jnp.asarray(count, float)
        weight = jnp.ones_like(time) if weight is None else jnp.asarray(weight, float)
        return cls(
            design=jnp.asarray(design, float),
            entry=jnp.zeros_like(time) if entry is None else jnp.asarray(entry, float),
            time=time,
            upper=jnp.where(cause == CENSORED, jnp.inf, time) if upper is None else jnp.asarray(upper, float),
            cause=cause,
            weight=weight if count is None else weight * count,
            subject=jnp.asarray(np.arange(time.shape[0]) if subject is None else subject, jnp.int32),
            n_causes=n_causes,
            kinds=kinds,
            count=count,
            cluster=None if cluster is None else jnp.asarray(cluster, jnp.int32),
            levels=levels,
            **{
                name: jnp.asarray(part, float if name == "offset" else jnp.int32)
                for name, part in terms.items()
            },
        )

    @property
    def n_rows(self) -> int:
        """The number of rows, padding included."""
        return self.time.shape[-1]

    @property
    def n_exact(self) -> float:
        """The number of events whose time was seen, each by its weight. Not for use under jit."""
        return float(
            np.asarray(self.weight, np.float64)[np.asarray(self.time) == np.asarray(self.upper)].sum()
        )

    @property
    def hides_times(self) -> bool:
        """Whether the kinds allow for events that are `hidden`."""
        return bool(self.kinds & {"interval", "unknown_time"})

    @property
    def hidden(self) -> Bool[Array, " rows"]:
        """The rows whose event is only known to lie in (`time`, `upper`]."""
        return (self.cause != CENSORED) & (self.upper > self.time)

    @property
    def places(self) -> Int[Array, "rows factors"]:
        """`groups`, numbered through all factors, with one past the last for a row without an effect."""
        assert self.groups is not None
        xp, starts = self.groups.__array_namespace__(), np.cumsum([0, *self.levels], dtype=np.int32)
        return xp.where(self.groups >= 0, self.groups + starts[None, :-1], starts[-1])

    def take(self, rows: Any) -> "Cohort":
        """Some of the rows, given as positions or a slice. The kinds stay."""
        return jax.tree.map(lambda leaf: leaf[rows], self)

    def merged(self) -> "tuple[Cohort, np.ndarray]":
        """Join each run of a subject's rows that follow without a gap and have equal covariates.

        Also returns the positions of the rows that remain: the last of each run, which takes the entry of
        the first. The kinds lose what no longer occurs. This works on the host, and not under jit.
        """
        if "time_varying" not in self.kinds:
            return self, np.arange(self.n_rows)
        host = jax.tree.map(np.asarray, self)
        order = np.lexsort((host.time, host.entry, host.subject))
        earlier, later = host.take(order[:-1]), host.take(order[1:])
        rounding = max(2 * np.finfo(host.time.dtype).eps, 1e-9) * earlier.time
        joined = (
            (later.subject == earlier.subject)
            & (earlier.cause == CENSORED)
            & (later.weight == earlier.weight)
            & (later.entry <= earlier.time + rounding)
            & (later.design == earlier.design).all(axis=1)
        )
        for name in ("stratum", "offset", "groups"):
            if getattr(host, name) is not None:
                joined &= (
                    (getattr(later, name) == getattr(earlier, name)).reshape(len(joined), -1).all(axis=1)
                )
        first, last = order[np.r_[True, ~joined]], order[np.r_[~joined, True]]
        kept, entry = np.sort(last), host.entry[first[np.argsort(last)]]
        present = {"delayed_entry": entry.any(), "time_varying": np.bincount(host.subject[kept]).max() > 1}
        kinds = frozenset(kind for kind in self.kinds if present.get(kind, True))
        return jax.device_put(replace(host.take(kept), entry=entry, kinds=kinds)), kept

    def padded(self, n_rows: int) -> "Cohort":
        """Append censored rows of weight 0, so that cohorts of similar size share one compilation."""
        fill = replace(jax.tree.map(lambda _: 0, self), time=1.0, upper=np.inf, cause=CENSORED)

        def pad(values: Array, value: float) -> Array:
            widths = [(0, n_rows - self.n_rows)] + [(0, 0)] * (values.ndim - 1)
            return values.__array_namespace__().pad(values, widths, constant_values=value)

        return jax.tree.map(pad, self, fill)


def bucket(size: int, least: int = 32) -> int:
    """Round a size up to one of four steps per doubling, wasting at most a quarter."""
    step = max(1 << max((size - 1).bit_length() - 3, 0), least)
    return max(-(-size // step), 1) * step
