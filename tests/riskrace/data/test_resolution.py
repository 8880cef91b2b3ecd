import numpy as np
import pytest

from riskrace import InputError
from riskrace.data import load_dataset
from riskrace.data.outcomes.resolution import as_intervals, find_steps, refuse_steps
from riskrace.data.outcomes.validation import validate_outcomes


def tied(times, **columns):
    """Ten events at each time, and a row censored at the second."""
    return validate_outcomes(
        {"time": [*np.repeat(times, 10), times[1]], "event": [1] * 10 * len(times) + [0], **columns}
    )


@pytest.mark.parametrize(
    "times, resolution, lower, upper, censored",
    [
        ([1, 2, 3], None, [0, 1, 2], [1, 2, 3], 2),
        ([0.25, 0.5, 0.75], None, [0, 0.25, 0.5], [0.25, 0.5, 0.75], 0.5),
        ([365, 730, 1096], None, [0, 364.5, 730.5], [365, 730, 1096], 730),
        ([0, 1, 2], None, [0, 1, 2], [1, 2, 3], 1.5),  # rounded down
        ([2.5, 7.5, 12.5], None, [0, 5, 10], [5, 10, 15], 7.5),  # midpoints
        ([3, 6, 12, 24], None, [0, 3, 6, 12], [3, 6, 12, 24], 6),  # visits
        ([1, 2, 3], False, [1, 2, 3], [1, 2, 3], 2),
        ([100, 200, 301], 7, [93, 193, 294], [100, 200, 301], 200),
    ],
)
def test_steps_become_intervals(times, resolution, lower, upper, censored, noticed):
    outcomes = as_intervals(tied(times), resolution)
    np.testing.assert_allclose(outcomes.time[::10], [*lower, censored])
    np.testing.assert_allclose(outcomes.upper[::10], [*upper, np.inf])
    assert ("interval" in outcomes.kinds) == bool(noticed("coarse_times")) == (resolution is not False)


def test_an_interval_starts_no_earlier_than_entry():
    assert as_intervals(tied([1, 2, 3], entry=0.5)).time[::10].tolist() == [0.5, 1, 2, 2]


def test_a_counted_table_has_the_steps_of_its_rows():
    assert find_steps(validate_outcomes({"time": [1, 2, 3], "event": 1, "count": 10})).width == 1


def test_fine_ties_and_few_rows_stay_exact():
    for y in (load_dataset("mgus2")[1], load_dataset("pbcseq")[1], {"time": [1, 2, 2, 3], "event": 1}):
        assert find_steps(validate_outcomes(y)) is None


def test_a_model_without_intervals_refuses():
    refuse_steps(tied([1, 2, 3]), False, "A model")
    with pytest.raises(InputError, match="model=wdr"):
        refuse_steps(tied([1, 2, 3]), None, "A model")
    with pytest.raises(InputError, match="data.resolution"):
        find_steps(tied([1, 2, 3]), -1)
