"""The stations that have both data and a position, and their waveforms for any span of time."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Bools, Floats, ranges
from mpiapp.base.errors import InputError
from mpiapp.base.times import DAY_NS, SECOND_NS, from_ns, iso
from mpiapp.io import traces
from mpiapp.io.archive import CODES, read_pieces, touching
from mpiapp.io.remarks import filled_gap
from mpiapp.io.stations import NEVER_NS, Epoch, Epochs
from mpiapp.io.traces import Processing
from mpiapp.kernels.threads import thread_map
from mpiapp.signal.clock import Clock
from mpiapp.store.checkpoints import digest, file_stamp


@dataclass(frozen=True)
class Day:
    """A UTC day, cut to the study's start and end and to the data that it holds."""

    name: str
    start_ns: int
    end_ns: int

    def __str__(self) -> str:
        return self.name


@dataclass
class Record:
    """Waveforms on the absolute time grid."""

    clock: Clock
    first_sample: int
    data: Floats
    """float32 [station, ZNE, sample]; 0 where not valid."""
    valid: Bools
    problems: set[str] = field(default_factory=set)

    @property
    def start_ns(self) -> int:
        """The time of the first sample."""
        return int(self.clock.time_ns(self.first_sample))

    def with_nan(self) -> Floats:
        """Return the samples with NaN in the gaps."""
        return np.where(self.valid, self.data, np.float32(np.nan))


@dataclass
class Network:
    """An indexed archive joined with its metadata. `match_stations` makes one."""

    stations: pd.DataFrame
    """id (NET.STA.LOC), network, station, location, latitude, longitude and depth_km."""
    index: pd.DataFrame
    """One row a trace, with `site` (its station's row), `component` and `sensor` (a rank)."""
    epochs: Epochs
    in_m_s: bool
    """Whether responses are removed. If not, samples keep the unit of the files."""
    flat_s: float
    start_ns: int
    end_ns: int
    problems: list[str]

    @property
    def unit(self) -> str:
        """The unit of band-passed samples."""
        return "m/s" if self.in_m_s else "counts"

    @property
    def surface_km(self) -> float:
        """The depth of a flat free surface for synthetics: the stations' median, to 100 m."""
        return round(float(self.stations["depth_km"].median()), 1)

    @cached_property
    def _rows(self) -> dict[int, pd.DataFrame]:
        return dict(iter(self.index.groupby("site")))

    def days(self) -> list[Day]:
        """Return the days that hold data, in order."""
        spans = self._daily_spans().groupby("day").agg({"start_ns": "min", "end_ns": "max"})
        return [
            Day(iso(day * DAY_NS)[:10], int(start), int(end))
            for day, start, end in spans.itertuples()
        ]

    def availability(self) -> pd.DataFrame:
        """Return time (the day), station and coverage (the share of the day on file)."""
        spans = self._covered_spans()
        spans["new_ns"] = spans["end_ns"] - spans["start_ns"]
        days = range(spans["day"].min(), spans["day"].max() + 1)
        every = pd.MultiIndex.from_product([days, range(len(self.stations))], names=["day", "site"])
        total = (
            spans.groupby(["day", "site"])["new_ns"]
            .sum()
            .reindex(every, fill_value=0)
            .reset_index()
        )
        station = self.stations["id"].to_numpy()[total["site"]]
        return pd.DataFrame(
            {
                "time": from_ns(total["day"] * DAY_NS),
                "station": station,
                "coverage": total["new_ns"] / DAY_NS,
            }
        )

    def stations_working(self) -> pd.DataFrame:
        """Return time and stations: how many have data on file from each time to the next."""
        spans = self._covered_spans()
        steps = pd.Series(
            np.repeat([1, -1], len(spans)), np.concatenate([spans["start_ns"], spans["end_ns"]])
        )
        # To the second, so that the joins between files do not show.
        steps = steps.groupby((steps.index + SECOND_NS // 2) // SECOND_NS).sum()
        counts = steps[steps != 0].cumsum()
        return pd.DataFrame(
            {"time": from_ns(counts.index * SECOND_NS), "stations": counts.to_numpy()}
        )

    def fingerprint(self, start_ns: int, end_ns: int, processing: Processing) -> str:
        """Return a key that changes whenever `read` with these arguments could."""
        margin_ns = round(processing.margin_s * 1e9)
        start_ns, end_ns = start_ns - margin_ns, end_ns + margin_ns
        rows = touching(self.index, start_ns, end_ns)
        channels = rows[[*CODES, "site", "sensor"]].drop_duplicates().to_numpy().tolist()
        epochs = [
            [replace(e, response=None) for e in self._epochs(tuple(channel[:4]), start_ns, end_ns)]
            for channel in channels
        ]
        stamps = [file_stamp(Path(path)) for path in rows["path"].unique()]
        return digest(
            start_ns,
            end_ns,
            processing,
            channels,
            epochs,
            stamps,
            list(self.stations["id"]),
            self.in_m_s,
            self.flat_s,
        )

    def read(
        self,
        start_ns: int,
        end_ns: int,
        processing: Processing,
        stations: Sequence[int] | None = None,
    ) -> Record:
        """Return the samples of the grid from `start_ns` to before `end_ns`, for all or some rows.

        A file is opened whatever the span's length: read a day once rather than each event in it.
        """
        stations = range(len(self.stations)) if stations is None else stations
        clock = Clock(processing.rate_hz)
        first = clock.sample_from(start_ns)
        shape = len(stations), 3, max(0, clock.sample_from(end_ns) - first)
        record = Record(clock, first, np.zeros(shape, np.float32), np.zeros(shape, bool))
        thread_map(
            lambda row: self._read_station(stations[row], processing, record, row),
            range(len(stations)),
        )

        return record

    def require_rate(self, band_hz: tuple[float, float], key: str) -> None:
        """Refuse a band, set by the config key `key`, that is too high for every channel."""
        if (fastest := self.index["rate_hz"].max()) < 2 * band_hz[1]:
            raise InputError(
                f"{key}: {band_hz[1]:g} Hz is above the Nyquist frequency of data at {fastest:g} Hz"
            )

    def _daily_spans(self) -> pd.DataFrame:
        start = self.index["start_ns"].clip(lower=self.start_ns).to_numpy()
        end = self.index["end_ns"].clip(upper=self.end_ns).to_numpy()
        counts = np.where(end > start, (end - 1) // DAY_NS - start // DAY_NS + 1, 0)
        rows = np.repeat(np.arange(start.size), counts)
        day = ranges(start // DAY_NS, counts)
        cut = {
            "start_ns": np.maximum(start[rows], day * DAY_NS),
            "end_ns": np.minimum(end[rows], (day + 1) * DAY_NS),
        }
        return pd.DataFrame({"site": self.index["site"].to_numpy()[rows], "day": day, **cut})

    def _covered_spans(self) -> pd.DataFrame:
        """Return the daily spans cut so that those of one station do not overlap."""
        spans = self._daily_spans().sort_values(["site", "start_ns"])
        covered_to = (
            spans.groupby("site")["end_ns"]
            .cummax()
            .groupby(spans["site"])
            .shift(fill_value=-NEVER_NS)
        )
        spans["start_ns"] = np.maximum(spans["start_ns"], covered_to)
        return spans[spans["end_ns"] > spans["start_ns"]].copy()

    def _epochs(self, codes: tuple[str, ...], start_ns: int, end_ns: int) -> list[Epoch]:
        return [
            e for e in self.epochs.get(codes, []) if e.start_ns < end_ns and e.end_ns > start_ns
        ]

    def _read_station(self, site: int, processing: Processing, record: Record, row: int) -> None:
        margin = int(np.ceil(processing.margin_s * processing.rate_hz))
        first, count = record.first_sample, record.data.shape[-1]
        start_ns, end_ns = record.clock.time_ns([first - margin, first + count + margin]).tolist()
        rows = touching(self._rows.get(site, self.index[:0]), start_ns, end_ns)
        if processing.band_hz and (slow := rows["rate_hz"] < 2 * processing.band_hz[1]).any():
            if slow.all():
                record.problems.add(
                    f"{self.stations['id'][site]}: skipped where sampled too slowly "
                    f"for {processing.band_hz[1]:g} Hz"
                )
            rows = rows[~slow]
        # The preferred sensor first; the others fill in what it lacks.
        for _, sensor in rows.groupby("sensor"):
            if record.valid[row, sensor["component"].unique()].all():
                continue
            channels = {tuple(part.iloc[0][CODES]): part for _, part in sensor.groupby("channel")}
            changes = {
                t
                for codes in channels
                for e in self._epochs(codes, start_ns, end_ns)
                for t in (e.start_ns, e.end_ns)
            }
            for span in pairwise(
                sorted({start_ns, end_ns, *(t for t in changes if start_ns < t < end_ns)})
            ):
                begin = record.clock.sample_from(span[0]) - first
                for component, samples in self._read_span(
                    channels, *span, processing, record
                ).items():
                    samples = samples[max(0, -begin) : max(0, count - begin)]
                    place = row, component, slice(max(0, begin), max(0, begin) + samples.size)
                    new = ~np.isnan(samples) & ~record.valid[place]
                    np.copyto(record.data[place], samples, where=new, casting="same_kind")
                    record.valid[place] |= new

    def _read_span(
        self,
        channels: dict[tuple[str, ...], pd.DataFrame],
        start_ns: int,
        end_ns: int,
        processing: Processing,
        record: Record,
    ) -> dict[int, Floats]:
        """Return one sensor's components for a span in which its metadata do not change."""
        first, stop = record.clock.sample_from(start_ns), record.clock.sample_from(end_ns)
        components: dict[int, Floats] = {}
        azimuths: dict[int, float] = {}
        for codes, rows in channels.items():
            name, component = ".".join(codes), int(rows["component"].iloc[0])
            raw, problems = read_pieces(rows, start_ns, end_ns)
            record.problems.update(problems)
            # Overlapping epochs: the one that began last holds.
            epoch = max(
                self._epochs(codes, start_ns, end_ns), key=lambda e: e.start_ns, default=Epoch()
            )
            # A sample or two often spill over the end of an epoch.
            if sum(piece.samples.size for piece in raw) < 3 or component in components:
                continue
            if self.in_m_s and processing.band_hz and not epoch.response_key:
                record.problems.add(
                    f"{name}: skipped where it has no response; "
                    "data.remove_response = false uses every channel as it is"
                )
                continue
            cuts = [traces.cut_filled_gaps(piece, self.flat_s) for piece in traces.join_pieces(raw)]
            del raw
            if any(filled for _, filled in cuts):
                record.problems.add(filled_gap(name))
            samples = traces.onto_grid(
                [piece for pieces, _ in cuts for piece in pieces], processing, first, stop - first
            )
            del cuts
            try:
                traces.filter_runs(samples, processing, epoch if self.in_m_s else Epoch())
            except (ValueError, NotImplementedError, IndexError) as error:
                record.problems.add(f"{name}: skipped: its response cannot be evaluated ({error})")
                continue
            points_down = component == 0 and processing.band_hz and (epoch.dip_deg or 0) > 45
            components[component] = -samples if points_down else samples
            if component and epoch.azimuth_deg is not None:
                azimuths[component] = epoch.azimuth_deg
        oriented = len(azimuths) == len(components.keys() - {0})
        return (
            traces.rotate(components, azimuths) if oriented and processing.band_hz else components
        )
