"""The class column: which labels it holds, and the number of each row's class."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import column_or_1d

from riskrace.data import limits
from riskrace.data.cells import as_text, holds_dates
from riskrace.data.columns import listing, place
from riskrace.data.labels import coded, group_spellings, notify_spellings
from riskrace.errors import InputError

#: The codes of a row without a label, and of a label that is none of the classes. Classes count from 1.
UNLABELLED, FOREIGN = 0, -1

CLASSES = limits.Limit(
    limits.CAUSES.most, "classes", "Group the rarer classes, or check that data.event names the right column."
)
#: More labels than this are taken for a measurement, if they have fractions or under two rows each.
_MANY_CLASSES = 20
_REMEDY = "Set data.event to the column of classes."


def as_labels(y: Any) -> pd.Series:
    """The classes as one column."""
    if y is None:
        raise InputError("A classifier requires y to be passed, but the target y is None.")
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        return y.iloc[:, 0]
    if isinstance(y, pd.Series):
        return y
    try:
        cells = np.asarray(y, object if isinstance(y, list | tuple) else None)
        return pd.Series(column_or_1d(cells, warn=True)).infer_objects()
    except (TypeError, ValueError) as error:
        raise InputError(f"y must hold one class for each row: {error}") from error


def learn_classes(labels: pd.Series) -> np.ndarray:
    """The sorted classes, each in its commonest spelling."""
    column = "y" if labels.name is None else place(labels, str(labels.name))  # type: ignore[arg-type]
    if holds_dates(labels):
        raise InputError(f"{column} holds dates. {_REMEDY}")
    counts = labels.value_counts(sort=False)
    counts = counts[(counts > 0) & np.asarray(as_text(counts.index.to_series()).is_valid(), bool)]
    cells = {str(cell): _plain(cell) for cell in counts.index.tolist()}
    sizes = (
        counts.groupby(np.array([str(cell) for cell in counts.index.tolist()])).sum().to_dict()
        if cells
        else {}
    )
    groups, numbers = group_spellings(sizes), np.array([x for x in cells.values() if isinstance(x, float)])
    if np.isinf(numbers).any():
        raise InputError(f"{column} holds infinity, which is no class. {_REMEDY}")
    if len(groups) > _MANY_CLASSES and (2 * len(groups) > counts.sum() or (numbers % 1).any()):
        raise InputError(f"{column} has {len(groups):,} labels, like a continuous measurement. {_REMEDY}")
    CLASSES.check(len(groups), column)
    if len(groups) < 2:
        found = f"only one class, {listing(cells)}" if groups else "no class in any row"
        raise InputError(f"{column} has {found}. A classifier needs at least two. {_REMEDY}")
    notify_spellings("y" if labels.name is None else str(labels.name), groups, sizes)
    as_words = any(isinstance(cell, str) for cell in cells.values())
    return np.array(sorted(group[0] if as_words else cells[group[0]] for group in groups))


def code_classes(labels: pd.Series, classes: np.ndarray) -> np.ndarray:
    """Each row's place in `classes` counted from 1, or `UNLABELLED`, or `FOREIGN`."""
    return coded(labels, classes.tolist(), FOREIGN - 1, UNLABELLED - 1) + 1


def _plain(cell: Any) -> Any:
    """A cell as JSON can hold it."""
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return cell if isinstance(cell, Real | str) else str(cell)
