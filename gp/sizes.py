"""The choice between the exact and the sparse solver, and the sizes that each refuses."""

from riskrace.data.limits import Limit

#: With ``inducing="auto"``, the exact solver takes up to this many latent values (rows times causes).
EXACT_UP_TO = 640
#: The automatic number of inducing points is this many values divided among the causes, within bounds.
_INDUCING_VALUES, _FEWEST_POINTS, _MOST_POINTS = 200, 24, 128

_FULL_MATRIX = Limit(
    6_000,
    "latent values in one matrix (causes times rows, or times inducing points)",
    "Use model.inducing=auto or fewer inducing points, or group the rarer causes.",
)
_CELLS = Limit(
    100_000_000,
    "cells (rows times inducing points times the square of the causes)",
    "Lower model.inducing, use a sample of the rows, or use model=wdr inference=map.",
)
COLUMNS = Limit(1_000, "covariate columns", "Screen them first, or replace them by principal components.")
COEFFICIENTS = Limit(4_000, "coefficients (causes times columns)", "Group the rarer causes or categories.")


def inducing_count(inducing: str | int, n_rows: int, n_causes: int, distinct: int) -> int | None:
    """The number of inducing points, or None for the exact solver. More than `distinct` add nothing."""
    if isinstance(inducing, str):
        if inducing == "exact" or (distinct > 1 and n_rows * n_causes <= EXACT_UP_TO):
            _FULL_MATRIX.check(n_rows * n_causes, "An exact Gaussian process on these data")
            return None
        inducing = min(max(_INDUCING_VALUES // n_causes, _FEWEST_POINTS), _MOST_POINTS)
    count = min(int(inducing), n_rows, distinct)
    _FULL_MATRIX.check(count * n_causes, "A sparse Gaussian process on these data")
    _CELLS.check(n_rows * count * n_causes**2, "A sparse Gaussian process on these data")
    return count
