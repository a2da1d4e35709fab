"""One table of tremors serves every workflow that takes one."""

import pandas as pd
import pytest

from mpiapp import InputError
from mpiapp.activity.inputs import tremor_intervals
from mpiapp.activity.settings import ActivitySettings
from mpiapp.residuals.inputs import gather_events
from mpiapp.residuals.settings import ResidualsSettings
from mpiapp.vlf.inputs import read_tremors

MIDDLE = pd.Timestamp("2005-03-20T00:01:00Z")
LAYOUTS = [
    "time,duration,lat,lon\n2005-03-20T00:01:00,120,18,-99",
    "time,dur_s,lat,lon\n2005-03-20T00:01:00,120,18,-99",
    "start,end,lat,lon\n2005-03-20T00:00:00,2005-03-20T00:02:00,18,-99",
    "onset;duration_sec;lat;lon;status\n2005-03-20 00:00:00;120;18;-99;kept\n2006-01-01;1;1;1;weak",
]


@pytest.mark.parametrize("text", LAYOUTS)
def test_every_workflow_reads_the_same_tremor(text, tmp_path):
    path = tmp_path / "tremors.csv"
    path.write_text(text)
    (start,), (end,) = tremor_intervals(ActivitySettings(tremors=path), {}.get)
    assert (start, end) == (MIDDLE.value - 60 * 10**9, MIDDLE.value + 60 * 10**9)
    columns = ["time", "latitude", "longitude"]
    assert read_tremors(path)[[*columns, "duration_s"]].values.tolist() == [[MIDDLE, 18, -99, 120]]
    events = gather_events(ResidualsSettings.model_construct(tremors=path), {}.get, [])
    assert events[columns].values.tolist() == [[MIDDLE, 18, -99]]


def test_a_workflow_names_the_value_that_it_lacks(tmp_path):
    path = tmp_path / "tremors.csv"
    path.write_text("start,lat,lon\n2005-03-20,18,-99\n2005-03-21,,-99")
    with pytest.raises(InputError, match="line 3: the latitude is missing"):
        read_tremors(path)
