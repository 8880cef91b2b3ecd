"""The curves of a step model to first order in its errors, from which every band follows by the delta method.

The errors are those of each cause's coefficients and of its baseline's rise in each cell. Their covariance is
that of the subjects' influence functions, so nothing is random and no subject is stored.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from riskrace.baselines.step_curves import StepModel
from riskrace.intervals import NUDGE
from riskrace.prediction.levels import AXES

_Cells = Float[np.ndarray, "#rows times causes cells"]


@dataclass(frozen=True)
class Linearised:
    """The estimate in coarse cells, with survival taken as the exponential of its cumulative hazard.

    Attributes
    ----------
    axes
        A root of the covariance of the coefficients and the relative rises, cause after cause.
    drift
        How the log of each rise moves with the coefficients.
    kind
        The curve that is wanted. What it does not need stays unmoved.
    whole
        Whether the windows of time stand alone. A part of a cell then has the noise of its own few events.
    """

    model: StepModel
    axes: Float[np.ndarray, "axes errors"]
    drift: Float[np.ndarray, "causes cells features"]
    kind: str
    whole: bool
    #: How the log hazards of the rows at hand move along the first axes, which are those of random effects.
    levels: Float[np.ndarray, "rows causes axes"] | None = None

    @classmethod
    def of(cls, arrays: Mapping[str, np.ndarray], kind: str, whole: bool) -> "Linearised":
        axes = np.pad(arrays["axes"], ((AXES * len(arrays["drift"]) * ("level_errors" in arrays), 0), (0, 0)))
        return cls(StepModel.of(arrays, None, "coarse"), axes, arrays["drift"], kind, whole)

    @property
    def count(self) -> int:
        """The number of draws: the estimate, and a nudge along each axis."""
        return 1 + len(self.axes)

    def taken(self, count: int) -> "Linearised":
        """With idle axes, up to a `count` of draws."""
        return replace(self, axes=np.pad(self.axes, ((0, count - self.count), (0, 0))))

    def risks(
        self,
        design: np.ndarray,
        start: Int[np.ndarray, " #rows"],
        steps: Int[np.ndarray, "#rows times"],
        subdistribution: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The survival and the incidences of rows that are event-free at `start`, as draws."""
        shares, rises = self._windows(design, start[:, None], steps)
        own = np.eye(rises.shape[2])[:, :, None]
        if subdistribution:
            cif = -np.expm1(-rises.sum(axis=-1))
            slopes = own * ((1 - cif)[..., None] * rises)[:, :, None]
            survival, falls = np.maximum(1 - cif.sum(axis=2), 0), slopes.sum(axis=2)
        else:
            total = np.maximum(rises.sum(axis=2, keepdims=True), 1e-300)
            after, parts = np.exp(-total.cumsum(axis=-1)), rises / total
            before = np.concatenate([np.ones_like(after[..., :1]), after[..., :-1]], axis=-1)
            gains = before * -np.expm1(-total) * parts
            cif, survival = gains.sum(axis=-1), after[:, :, 0, -1]
            # More of any hazard in a cell changes that cell's gains, and thins out all later ones.
            thinning = after * parts - gains / total - (cif[..., None] - gains.cumsum(axis=-1))
            slopes = thinning[:, :, :, None] * rises[:, :, None] + own * gains[:, :, None]
            falls = survival[..., None, None] * rises
        if self.kind == "cif" and self.whole:
            return np.broadcast_to(survival, (self.count, *survival.shape)), self._nudged(
                design, cif, slopes, shares
            )
        values, slopes = np.dstack([survival, cif]), np.concatenate([-falls[:, :, None], slopes], axis=2)
        both = self._nudged(design, values, slopes, shares)
        return both[:, :, 0], both[:, :, 1:]

    def hazards(
        self, design: np.ndarray, ends: np.ndarray, widths: np.ndarray, period: Int[np.ndarray, "#rows times"]
    ) -> np.ndarray:
        """Each cause's mean hazard in some of the periods that have these `ends`, as draws."""
        if self.kind in ("cif", "survival"):
            return np.broadcast_to(0.0, (self.count, len(design), len(self.drift), period.shape[1]))
        shares, rises = self._windows(design, ends[period], ends[period + 1])
        rises = rises / widths[period][..., None, None]
        slopes = np.eye(rises.shape[2])[:, :, None] * rises[:, :, None]
        return self._nudged(design, rises.sum(axis=-1), slopes, shares)

    def _windows(self, design: np.ndarray, first: np.ndarray, last: np.ndarray) -> tuple[_Cells, _Cells]:
        """Of the cells up to the last step: the share of each between two steps, and the hazards there."""
        model = self.model
        knots = model.knots[: max(np.searchsorted(model.knots, last.max()), 1) + 1]
        low, high = model.cumulative[:, knots[:-1]], model.cumulative[:, knots[1:]]
        start, end = (model.cumulative.T[steps][..., None].clip(low, high) for steps in (first, last))
        rises = np.maximum(end - start, 0)
        return rises / np.where(high > low, high - low, 1), model.ratios(design)[0][:, None, :, None] * rises

    def _nudged(
        self,
        design: np.ndarray,
        values: Float[np.ndarray, "rows times figures"],
        slopes: Float[np.ndarray, "rows times figures causes cells"],
        shares: _Cells,
    ) -> Float[np.ndarray, "draws rows figures times"]:
        """Draws of some figures, given their `slopes` with respect to the log of each cell's hazard."""
        (causes, cells), p = slopes.shape[3:], design.shape[1]
        flat = slopes.reshape(-1, causes, cells)
        gradient = np.empty((*values.shape, 1 + causes * (p + cells)))
        gradient[..., 0] = values
        for j, drift in enumerate(self.drift[:, :cells]):
            part = gradient[..., 1 + j * (p + cells) :][..., : p + cells]
            moved = (flat[:, j] @ np.c_[drift, np.ones(cells)]).reshape(*values.shape, p + 1)
            part[..., :p] = moved[..., :p] + moved[..., p:] * design[:, None, None]
            part[..., p:] = slopes[..., j, :]
            if self.whole:
                part[..., p:] *= np.maximum(shares[:, :, None, j], 1e-30) ** -0.5
        axes = self.axes.reshape(len(self.axes), causes, -1)[..., : p + cells].reshape(len(self.axes), -1)
        moves = np.pad(NUDGE * axes, ((1, 0), (1, 0)))
        moves[:, 0] = 1
        draws = moves @ gradient.reshape(-1, gradient.shape[-1]).T
        draws = draws.reshape(-1, *values.shape)
        if self.levels is not None:
            moved = np.einsum("rtfj,rja->jartf", slopes.sum(axis=-1), NUDGE * self.levels)
            draws[1 : 1 + causes * AXES] += moved.reshape(-1, *values.shape)
        return np.asarray(draws.swapaxes(2, 3))
