import pytest


@pytest.fixture(autouse=True, scope="package")
def no_figures():
    """Drawing takes longer than the runs; the tests of the figures draw them themselves."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mpiapp.pipeline._report", lambda *_: None)
        yield
