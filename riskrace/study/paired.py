"""Several models on the same cohorts, and the differences between their scores."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from riskrace.study.scores import Study, mean_and_error


@dataclass(frozen=True, eq=False, repr=False)
class PairedStudy:
    """The result of `run_paired_study`.

    Attributes
    ----------
    studies : dict of Study
        Each model's own, by name.

    Examples
    --------
    >>> from riskrace.baselines import AalenJohansen, CauseSpecificCox
    >>> from riskrace.study import run_paired_study
    >>> models = {"cox": CauseSpecificCox(), "plain": AalenJohansen()}
    >>> paired = run_paired_study(models, "wdr1_3d", rows=200, replicates=3)
    >>> list(paired.differences)
    ['model', 'reference', 'kind', 'cause', 'measure', 'value', 'mc_error', 'replicates']
    """

    studies: dict[str, Study]

    def __repr__(self) -> str:
        return f"<PairedStudy of {', '.join(self.studies)}>"

    def table(self, name: str) -> pd.DataFrame:
        """One of the studies' tables, such as ``"scores"``, for all models, with a first column ``model``."""
        parts = {model: getattr(study, name) for model, study in self.studies.items()}
        return pd.concat(parts, names=["model"]).reset_index("model").reset_index(drop=True)

    @cached_property
    def differences(self) -> pd.DataFrame:
        """Each model's scores minus the first's, over the ``replicates`` in which neither failed.

        The luck of a cohort is common to both, so ``mc_error`` is that of a mean of paired differences.
        """
        (reference, first), *others = self.studies.items()
        rows = []
        for model, study in others:
            both = study.outcome.ok & first.outcome.ok
            for place, curve in enumerate(first.curves if both.any() else ()):
                for measure in first.by_replicate:
                    ours, theirs = (
                        _linearised(measure, one.by_replicate[measure][both[one.outcome.ok], place])
                        for one in (study, first)
                    )
                    rows.append(
                        (model, reference, *curve, measure, *mean_and_error("", ours - theirs), both.sum())
                    )
        columns = ["model", "reference", "kind", "cause", "measure", "value", "mc_error", "replicates"]
        return pd.DataFrame(rows, columns=columns).astype(
            {"cause": "Int64", "value": float, "mc_error": float}
        )


def _linearised(measure: str, values: np.ndarray) -> np.ndarray:
    """Terms whose mean is the score. For ``rmse`` they come from the delta method."""
    root = np.sqrt(values.mean()) if measure == "rmse" else 0
    return (values / root + root) / 2 if root else values


def failed_cohorts(studies: Iterable[Study]) -> int:
    """The number of cohorts in which any model failed."""
    return int((~np.all([study.outcome.ok for study in studies], axis=0)).sum())
