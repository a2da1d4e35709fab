import pytest


@pytest.fixture(scope="module")
def no_report():
    """Leave out the report, which takes longer than these small runs."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mpiapp.report.build.build_report", lambda *_: None)
        yield
