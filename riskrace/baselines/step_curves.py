"""Risks from coefficients and baseline hazards that rise in steps."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int


@dataclass(frozen=True)
class StepModel:
    """Draws of a proportional-hazards model. A time is given as the number of steps up to it.

    The steps are grouped into cells that end at `knots`. In each, a draw's baseline has its own `rises`,
    spread as those of the estimate `cumulative` are. A cell counts as `parts` equal steps of a product limit.
    """

    coefficients: Float[np.ndarray, "draws causes features"]
    rises: Float[np.ndarray, "draws causes cells"]
    cumulative: Float[np.ndarray, "causes steps+1"]
    knots: Int[np.ndarray, " cells+1"]
    parts: Float[np.ndarray, " cells"]
    #: What offsets and groups add to the log hazards of the rows at hand.
    lifts: Float[np.ndarray, "#draws rows #causes"] | float = 0.0

    @classmethod
    def of(
        cls, arrays: Mapping[str, np.ndarray], draws: np.ndarray | None, grain: str = "fine"
    ) -> "StepModel":
        """Some draws of a fit, or with None its estimate, in cells of some `grain`."""
        if draws is None:
            drawn = (
                np.nan_to_num(arrays["coefficients"])[None],
                np.diff(arrays["cumulative"][:, arrays[grain]])[None],
            )
        else:
            drawn, grain = (arrays["coefficient_draws"][draws], arrays["rise_draws"][draws]), "coarse"
        return cls(*drawn, arrays["cumulative"], arrays[grain], arrays[f"{grain}_parts"])

    def ratios(self, design: np.ndarray) -> Float[np.ndarray, "draws rows causes"]:
        """The relative hazards of centred covariates."""
        predictors = design @ self.coefficients.transpose(0, 2, 1) + self.lifts
        farthest = 0.4 * np.log(np.finfo(self.rises.dtype).max)  # so that every product is finite
        return np.exp(predictors.clip(-farthest, farthest).astype(self.rises.dtype))

    def baseline(self, steps: np.ndarray, draws: np.ndarray | None = None) -> Float[np.ndarray, "... causes"]:
        """The cumulative baselines: of all draws at each of `steps`, or of one of `draws` at each."""
        cell, share = self._locate(steps)
        draws = np.arange(len(self.rises))[:, None] if draws is None else draws
        return self.rises.cumsum(axis=-1)[draws, :, cell] - (1 - share) * self.rises[draws, :, cell]

    def cause_specific(
        self, ratios: np.ndarray, start: Int[np.ndarray, " #rows"], steps: Int[np.ndarray, "#rows times"]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The product-limit survival and incidences of rows that are event-free at `start`."""
        (first, used), (cell, share) = self._locate(start), self._locate(np.maximum(steps, start[:, None]))
        low, high = first.min(), cell.max() + 1
        cells, parts = np.arange(low, high), self.parts[low:high].astype(ratios.dtype)
        ahead = (cells >= first[:, None, None]) - (cells == first[:, None, None]) * used[..., None]
        rises = self.rises[:, None, :, low:high] * ahead.astype(ratios.dtype)
        total = np.maximum((ratios[:, :, None] @ rises)[:, :, 0], 1e-30)
        falls = parts * np.log1p(-np.minimum(total / parts, 1 - np.finfo(total.dtype).eps))
        after = np.exp(falls.cumsum(axis=-1))
        exposed = np.concatenate([np.ones_like(after[..., :1]), after[..., :-1]], axis=-1)
        gains = (exposed * -np.expm1(falls) / total)[:, :, None] * rises

        def at_times(values: np.ndarray) -> np.ndarray:
            if len(cell) == 1:
                return values.take(cell[0] - low, axis=-1)
            return np.take_along_axis(values, (cell - low)[None, :, None], axis=-1)

        used = (cell == first[:, None])[..., None] * used[:, None]
        share = ((share - used) / np.maximum(1 - used, 1e-30)).transpose(0, 2, 1).astype(ratios.dtype)
        fall = at_times(falls[:, :, None])
        to_come = at_times(gains) * (1 - np.expm1(fall * share) / np.expm1(fall)) * ratios[..., None]
        cif = at_times(gains.cumsum(axis=-1)) * ratios[..., None] - to_come
        survival = at_times(after[:, :, None])[:, :, 0] + to_come.sum(axis=2)
        return np.minimum(survival, 1), cif.clip(0, 1)

    def subdistribution(
        self, ratios: np.ndarray, first: int, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fine and Gray's survival and incidences. They stop where the separate models' risks sum to 1.

        The baseline counts from the step `first`.
        """
        origin = self.baseline(np.array([first]))
        rises = np.maximum(self.baseline(steps) - origin, 0).transpose(0, 2, 1)[:, None]
        cif = -np.expm1(-ratios[..., None] * rises.astype(ratios.dtype))
        draws, rows = np.nonzero(cif[..., steps.argmax()].sum(axis=2) > 1)
        if len(draws):

            def risks(steps: np.ndarray) -> np.ndarray:
                return -np.expm1(-ratios[draws, rows] * (self.baseline(steps, draws) - origin[draws, 0]))

            low, high = np.full(len(draws), first), np.full(len(draws), steps.max())
            while (high - low).max() > 1:
                middle = (low + high) // 2
                over = risks(middle).sum(axis=1) > 1
                low, high = np.where(over, low, middle), np.where(over, middle, high)
            before, rise = risks(low), risks(high) - risks(low)
            room = (1 - before.sum(axis=1)) / np.maximum(rise.sum(axis=1), 1e-30)
            cif[draws, rows] = np.minimum(cif[draws, rows], (before + room[:, None] * rise)[..., None])
        return np.maximum(1 - cif.sum(axis=2), 0), cif

    def _locate(self, steps: np.ndarray) -> tuple[np.ndarray, Float[np.ndarray, "... causes"]]:
        """The cell of each step, and the share of each cause's rise in that cell that has come by then."""
        cell = np.maximum(np.searchsorted(self.knots, steps), 1) - 1
        low, high = self.cumulative.T[self.knots[cell]], self.cumulative.T[self.knots[cell + 1]]
        return cell, (self.cumulative.T[steps] - low) / np.where(high > low, high - low, 1)
