import pytest


@pytest.fixture(scope="module")
def no_report():
    """Leave out the report, which takes longer than these small runs."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mpiapp.pipeline.build_report", lambda *_: None)
        yield
