"""The public figures, read back from their axes."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from riskrace import InputError
from riskrace.analysis import incidence_by_group
from riskrace.baselines import CauseSpecificCox
from riskrace.data import load_dataset
from riskrace.report import plot_effects, plot_incidence, wording

X, Y = load_dataset("melanoma")


def test_curves_go_on_the_given_axis_with_their_numbers_at_risk():
    table, ax = incidence_by_group(Y, X["ulcer"]), Figure().add_subplot()
    assert plot_incidence(table, 2, unit="years", ax=ax) is ax
    own = table.query("group == 'present' and cause == 2")
    np.testing.assert_array_equal(ax.lines[1].get_xydata(), own[["time", "cif"]])
    followed = [str((Y["time"][X["ulcer"] == "present"] >= time).sum()) for time in (0, 5, 10, 15)]
    assert [text.get_text() for text in ax.texts][-5:] == ["present", *followed]
    assert ax.get_xlabel() == "Time (years)"


def test_forest_plots_share_a_scale_and_save_as_vectors(tmp_path):
    table = CauseSpecificCox(draws=20).fit(X, Y).effects(X, [5])
    first, second = plot_effects(table), plot_effects(table, "2")
    assert first.get_xlim() == second.get_xlim() and first.get_xscale() == "log"
    expected = table.query("cause == 2 and measure == 'hazard_ratio'")["estimate"]
    np.testing.assert_array_equal(second.lines[1].get_xdata(), expected)
    first.figure.savefig(tmp_path / "forest.pdf")
    assert (tmp_path / "forest.pdf").read_bytes().startswith(b"%PDF")
    for wrong, words in [({"cause": 3}, "no cause 3"), ({"measure": "risk_ratio", "time": 4}, "no time 4")]:
        with pytest.raises(InputError, match=words):
            plot_effects(table, **wrong)
    with pytest.raises(InputError, match="lacks the columns"):
        plot_incidence(table)


def test_a_ratio_near_one_gets_the_decimals_that_show_its_interval():
    line = pd.Series({"measure": "hazard_ratio", "estimate": 1.00021, "lower": 1.00004, "upper": 1.00038})
    assert wording.effect(line) == "1.00021 (1.00004 to 1.00038)"
