"""Fits of the tiny cohort that the tests share. They all reuse one compilation."""

from functools import cache

import pytest

from experiments.calibration.hcrm import fit_case


@pytest.fixture(scope="session")
def fitted():
    return cache(lambda name, **settings: fit_case(name, **{"draws": 1000, "thin": 2, **settings}))
