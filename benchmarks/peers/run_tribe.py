"""EQcorrscan's own way from picks to a tribe and its detections, and its reading of our tribe."""

import sys
from pathlib import Path

import numpy as np
import obspy
from eqcorrscan import Tribe
from obspy.core.event import Catalog, Event, Origin, Pick, WaveformStreamID


def detections(tribe, stream, process_s):
    for template in tribe:
        template.process_length = process_s
    options = {"parallel_process": False, "concurrent_processing": False, "cores": 1}
    party = tribe.detect(stream.copy(), 12, "MAD", 0.5, overlap=None, **options)
    rows = [
        (family.template.name, d.detect_time - min(t.stats.starttime for t in family.template.st))
        for family in party
        for d in family
    ]
    origins = {template.name: template.event.origins[0].time for template in tribe}
    return [name for name, _ in rows], [(origins[name] + lag_s).ns for name, lag_s in rows]


def main():
    given = np.load(sys.argv[1])
    stream = obspy.read(f"{given['waveforms']}/*").merge()
    stream.trim(max(t.stats.starttime for t in stream), min(t.stats.endtime for t in stream))
    process_s = float(int(stream[0].stats.endtime - stream[0].stats.starttime))
    if not Path(archive := str(given["tribe"])).exists():
        events, stations = [], list(given["stations"])
        for origin_ns, place, travel_s in zip(given["origins"], given["places"], given["travel_s"]):  # noqa: B905
            time = obspy.UTCDateTime(ns=int(origin_ns))
            picks = []
            for trace in stream:
                is_s = int(not trace.id.endswith("Z"))
                late_s = travel_s[is_s, stations.index(trace.stats.station)]
                where = WaveformStreamID(seed_string=trace.id)
                picks.append(Pick(time=time + late_s, waveform_id=where, phase_hint="PS"[is_s]))
            origin = Origin(time=time, latitude=place[0], longitude=place[1], depth=1e3 * place[2])
            events.append(Event(origins=[origin], picks=picks))
        processing = {"lowcut": 20, "highcut": 120, "samp_rate": 500, "filt_order": 4}
        windows = {"length": 0.3, "prepick": 0.08, "swin": "all", "process_len": process_s}
        source = {"meta_file": Catalog(events), "st": stream.copy(), "parallel": False}
        Tribe().construct("from_meta_file", **source, **processing, **windows).write(archive)
    names, origins_ns = detections(Tribe().read(archive), stream, process_s)
    np.savez(sys.argv[2], names=names, origins_ns=origins_ns)


if __name__ == "__main__":
    main()
