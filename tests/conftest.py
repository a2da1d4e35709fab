import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

pytest_plugins = ["tests.browser"]

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def field_data():
    """The folder of real records: $MPIAPP_FIELD_DATA, or shared/data beside the checkout."""
    beside = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("MPIAPP_FIELD_DATA", beside))
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no field data at {folder}")
    return folder


@pytest.fixture(scope="module")
def no_report():
    """Leave the report out of this module's runs: it takes longer than they do."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mpiapp.pipeline._report", lambda *_: None)
        yield
