import pytest

from riskrace.notices import collect_notices


@pytest.fixture(autouse=True)
def noticed():
    """Gather the test's notices. Calling it with a code gives the notices that have it."""
    with collect_notices() as notices:
        yield lambda code=None: [notice for notice in notices if code in (None, notice.code)]
