"""A clock that jumps and a sensor that is turned over, planted in the demo's files."""

import obspy
import pandas as pd
import pytest

from mpiapp import load_config
from mpiapp.synthetic import demo
from mpiapp.synthetic.scene import START_NS
from tests.launch import run_stage

START = obspy.UTCDateTime(ns=START_NS)


def spoil(folder, station, first_s, stop_s, change):
    for path in folder.glob(f"inputs/archive/*/XX/{station}/*/*"):
        stream = obspy.read(path)
        for trace in stream:
            seconds = trace.times(reftime=START)
            inside = (seconds >= first_s) & (seconds < stop_s)
            trace.data[inside] = change(trace.data)[inside]
        stream.write(path, "MSEED")


@pytest.mark.validation
def test_both_are_named_with_their_dates(tmp_path):
    config = load_config(demo.write_inputs(tmp_path, ["lfe"]))
    planted = {"XX.SY07": (0, 5_000), "XX.SY05": (14_400, 21_600)}
    spoil(tmp_path, "SY07", *planted["XX.SY07"], lambda data: data.take(range(-50, data.size - 50)))
    spoil(tmp_path, "SY05", *planted["XX.SY05"], lambda data: -data)
    outcome = run_stage(config)
    faults = outcome.catalogs["lfe_station_faults"].set_index("station")
    print(faults)
    assert faults["fault"].to_dict() == {"XX.SY05": "reversed", "XX.SY07": "clock"}
    assert abs(faults.loc["XX.SY07", "delay_s"] - 0.5) < 0.05
    # Only events show a fault, so its ends are those of the events within it.
    events = demo.read_truth(tmp_path)["lfe_events"]["time"]
    for station, span_s in planted.items():
        ends = pd.Timestamp(START_NS, tz="UTC") + pd.to_timedelta(span_s, "s")
        named = events.between(*faults.loc[station, ["start", "end"]])
        assert (named != events.between(*ends)).mean() < 0.05
