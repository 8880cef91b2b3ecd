"""The contract holds on an accelerator too, though its cohorts are small."""

import pytest


@pytest.fixture(scope="module", autouse=True)
def any_accelerator():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("riskrace.runtime.devices.LEAST_ROWS", 0)
        yield
