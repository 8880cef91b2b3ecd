"""The number and the length of a fit's chains."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from riskrace.errors import check_integer, check_number
from riskrace.runtime.devices import on_cpu
from riskrace.sampling.convergence import LEAST_ESS
from riskrace.sampling.diagnostics import MANY_CHAINS

MAX_SECONDS = 120.0
#: With fewer draws in all, even independent ones would seldom meet the verdict.
FEWEST_DRAWS = 2 * LEAST_ESS
#: Up to so many rows, a few chains leave most of an accelerator idle.
_FEW_ROWS = 4096


class Lengths(NamedTuple):
    """A chain runs ``warmup + draws * thin`` sweeps, and with `max_seconds` goes on until it converges."""

    warmup: int
    draws: int
    thin: int
    chains: int
    max_seconds: float | None = None

    @classmethod
    def of(
        cls,
        settings: Mapping[str, Any],
        fixed: tuple[int, int],
        first: tuple[int, int],
        n_rows: int | None = None,
    ) -> "Lengths":
        """From a model's settings, and two pairs of a warm-up and a thinning.

        Chains that can go on start with the `first`. The `fixed` fills in what a user who gave one left out.
        A sampler that gives its `n_rows` takes many short chains for a small cohort on an accelerator.
        """
        warmup, draws, thin, chains, seconds = (settings[name] for name in cls._fields)
        wide = chains is None and draws is None and (n_rows or _FEW_ROWS) < _FEW_ROWS and not on_cpu()
        chains, draws = (MANY_CHAINS, 32) if wide else (chains or 4, draws or 250)
        if warmup is None and thin is None and draws * chains >= FEWEST_DRAWS:
            return cls(first[0], draws, first[1], chains, float(seconds))
        return cls(fixed[0] if warmup is None else warmup, draws, thin or fixed[1], chains)

    def settings(self) -> dict[str, int]:
        """What a config must say to repeat the run."""
        fixed = {"warmup": self.warmup, "thin": self.thin} if self.max_seconds is None else {}
        return {"chains": self.chains, "draws": self.draws} | fixed


def check_lengths(settings: Mapping[str, Any]) -> None:
    """Refuse wrong values of the settings that `Lengths` reads."""
    for name, least in {"warmup": 0, "draws": 1, "chains": 1, "thin": 1}.items():
        if settings[name] is not None:
            check_integer(f"inference.{name}", settings[name], least)
    if settings["max_seconds"] != 0 or isinstance(settings["max_seconds"], bool):
        check_number("inference.max_seconds", settings["max_seconds"])
