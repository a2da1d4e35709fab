"""The stations that have both data and a position, and their waveforms for any span of time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Bools, Floats, Ints, ranges
from mpiapp.base.errors import InputError
from mpiapp.base.times import DAY_NS, SECOND_NS, from_ns, iso
from mpiapp.io import sites, traces
from mpiapp.io.archive import CODES, read_pieces, touching
from mpiapp.io.epochs import epoch_at, plan_for, steady_spans
from mpiapp.io.pieces import join_pieces
from mpiapp.io.record import (
    Record,
    can_tell_common_pulses,
    choose_witnesses,
    common_pulses,
    mask_pulses,
    silence_twins,
)
from mpiapp.io.responses import NEVER_NS, Epoch, Epochs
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
class Network:
    """An indexed archive joined with its metadata. `match_stations` makes one."""

    stations: pd.DataFrame
    """id (NET.STA.LOC), network, station, location, latitude, longitude and depth_km."""
    index: pd.DataFrame
    """One row a trace, with `site` (its station's row), `component`, `sensor` (a rank) and more."""
    epochs: Epochs
    in_m_s: bool
    """Whether responses are removed. If not, samples keep the unit of the files."""
    flat_s: float
    start_ns: int
    end_ns: int
    problems: list[str]
    daily_noise: pd.DataFrame | None = None
    """site, day and noise_db; see `quality.daily_noise`."""

    @property
    def unit(self) -> str:
        """The unit of band-passed samples."""
        return "m/s" if self.in_m_s else "counts"

    @property
    def surface_km(self) -> float:
        """The depth of a flat free surface for synthetics: the stations' median, to 100 m."""
        return round(float(self.stations["depth_km"].median()), 1)

    @cached_property
    def places(self) -> Ints:
        """For each station, the first at its place. Count these, and not the stations."""
        return sites.places_of(self.stations)

    def verticals(self) -> "Network":
        """Return the network with only the channels that the vertical is made from."""
        return replace(self, index=self.index[self.index["feeds_vertical"]])

    def only(self, sites: Bools) -> "Network":
        """Return the network with only some of its stations, which are numbered anew."""
        numbers = np.cumsum(sites) - 1

        def narrowed(table: pd.DataFrame) -> pd.DataFrame:
            table = table[sites[table["site"].to_numpy(int)]]
            return table.assign(site=numbers[table["site"].to_numpy(int)]).reset_index(drop=True)

        return replace(
            self,
            stations=self.stations[sites].reset_index(drop=True),
            index=narrowed(self.index),
            daily_noise=None if self.daily_noise is None else narrowed(self.daily_noise),
        )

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
            # A file that grows after it is indexed has its new stamp but its old traces.
            rows[["start_ns", "end_ns"]].to_numpy(),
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
        record = self._read_stations(start_ns, end_ns, processing, stations)
        mask_pulses(record, self._common_pulses(record, processing, stations))
        return record

    def by_station(
        self, start_ns: int, end_ns: int, processing: Processing
    ) -> Callable[[int], Record]:
        """Return a function that reads one station, with the network's common pulses masked.

        Only the few stations that it takes to find those are held at once.
        """
        rows = []
        if processing.band_hz and can_tell_common_pulses(self.stations, processing.band_hz):
            traces_held = touching(self.index, start_ns, end_ns)
            rows = choose_witnesses(self.stations, traces_held, self.places)
        witnesses = self._read_stations(start_ns, end_ns, processing, rows)
        pulses = self._common_pulses(witnesses, processing, rows)
        mask_pulses(witnesses, pulses)

        def read_station(station: int) -> Record:
            if station in rows:
                own = slice(rows.index(station), rows.index(station) + 1)
                return replace(witnesses, data=witnesses.data[own], valid=witnesses.valid[own])
            record = self._read_stations(start_ns, end_ns, processing, [station])
            mask_pulses(record, pulses)
            return record

        return read_station

    def mask_common_pulses(self, record: Record, processing: Processing) -> None:
        """Do for a record of all stations, put together by hand, what `read` does."""
        mask_pulses(record, self._common_pulses(record, processing, range(len(self.stations))))

    def one_sensor_a_place(self, record: Record) -> Record:
        """Return a record of all stations in which only the best sensor at each place works."""
        for rows in self._twins:
            silence_twins(record, rows)
        return record

    @cached_property
    def _twins(self) -> list[list[int]]:
        """The stations that share each place: the most sensitive first, then the most complete."""
        kinds = self.index.groupby("site").agg({"sensor": "min", "component": "nunique"})
        ranked = kinds.sort_values(["sensor", "component"], ascending=[True, False]).index
        groups = ranked.groupby(self.places[ranked]).values()
        return [rows.tolist() for rows in groups if len(rows) > 1]

    def _read_stations(
        self, start_ns: int, end_ns: int, processing: Processing, stations: Sequence[int]
    ) -> Record:
        clock = Clock(processing.rate_hz)
        first = clock.sample_from(start_ns)
        shape = len(stations), 3, max(0, clock.sample_from(end_ns) - first)
        record = Record(clock, first, np.zeros(shape, np.float32), np.zeros(shape, bool))
        thread_map(
            lambda row: self._read_station(stations[row], processing, record, row),
            range(len(stations)),
        )
        return record

    def _common_pulses(
        self, record: Record, processing: Processing, stations: Sequence[int]
    ) -> list[slice]:
        rows, band_hz = list(stations), processing.band_hz
        if not band_hz or len(rows) < 2 or not np.isfinite(self.flat_s):
            return []
        if not can_tell_common_pulses(self.stations.iloc[rows], band_hz):
            return []
        return common_pulses(record, self.places[rows], band_hz)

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
        if site not in self._rows:
            return
        margin = int(np.ceil(processing.margin_s * processing.rate_hz))
        first, count = record.first_sample, record.data.shape[-1]
        start_ns, end_ns = record.clock.time_ns([first - margin, first + count + margin]).tolist()
        rows = touching(self._rows[site], start_ns, end_ns)
        if processing.band_hz and (slow := rows["rate_hz"] < 2 * processing.band_hz[1]).any():
            # A slow copy of a component that is there anyway is no loss.
            lost = rows[slow & ~rows["component"].isin(rows["component"][~slow])]
            record.problems.update(
                f"{'.'.join(codes)}: skipped where sampled too slowly "
                f"for {processing.band_hz[1]:g} Hz"
                for codes in lost[CODES].itertuples(index=False)
            )
            rows = rows[~slow]
        # The preferred sensor first; the others fill in what it lacks.
        for _, sensor in rows.groupby("sensor"):
            if record.valid[row, sensor["component"].unique()].all():
                continue
            channels = dict(iter(sensor.groupby(CODES)))
            for span in steady_spans(self.epochs, channels, start_ns, end_ns):
                begin = record.clock.sample_from(span[0]) - first
                for component, samples in self._read_span(channels, *span, processing, record):
                    samples = samples[max(0, -begin) : max(0, count - begin)]
                    place = row, component, slice(max(0, begin), max(0, begin) + samples.size)
                    new = ~(np.isnan(samples) | record.valid[place])
                    np.copyto(record.data[place], samples, where=new, casting="same_kind")
                    record.valid[place] |= new

    def _read_span(
        self,
        channels: dict[tuple[str, ...], pd.DataFrame],
        start_ns: int,
        end_ns: int,
        processing: Processing,
        record: Record,
    ) -> Iterator[tuple[int, Floats]]:
        """Yield one sensor's components for a span in which its metadata do not change."""
        epochs, found = {}, {}
        for codes, rows in channels.items():
            epoch = epoch_at(self.epochs, codes, start_ns, end_ns)
            samples = self._read_channel(codes, rows, epoch, (start_ns, end_ns), processing, record)
            if samples is not None:
                epochs[codes], found[codes[3][-1].upper()] = epoch, samples
        made = plan_for(epochs)
        for letter, text in made.remarks:
            name = next(".".join(codes) for codes in epochs if codes[3][-1].upper() == letter)
            if not any(said.startswith(text) and name in said for said in self.problems):
                record.problems.add(f"{text}: {name}")
        if processing.band_hz:
            yield from ((recipe.component, recipe.apply(found)) for recipe in made.recipes)
        else:  # Envelopes have no sign, and cannot be rotated.
            yield from ((component, found[k]) for k, component in made.components.items())

    def _read_channel(
        self,
        codes: tuple[str, ...],
        rows: pd.DataFrame,
        epoch: Epoch,
        span_ns: tuple[int, int],
        processing: Processing,
        record: Record,
    ) -> Floats | None:
        name = ".".join(codes)
        raw, problems = read_pieces(rows, *span_ns)
        record.problems.update(problems)
        # A sample or two often spill over the end of an epoch.
        if sum(piece.samples.size for piece in raw) < 3:
            return None
        if self.in_m_s and processing.band_hz and not epoch.response_key:
            record.problems.add(
                f"{name}: skipped where it has no response{' to trust' * bool(epoch.fault)}; "
                "data.remove_response = false uses every channel as it is"
            )
            return None
        pieces = []
        for piece in join_pieces(raw):
            parts, kinds = traces.cut_faults(piece, self.flat_s, leaps=bool(processing.band_hz))
            pieces += parts
            record.problems.update(kind + name for kind in kinds)
        first, stop = map(record.clock.sample_from, span_ns)
        samples = traces.onto_grid(pieces, processing, first, stop - first)
        try:
            traces.filter_runs(samples, processing, epoch if self.in_m_s else Epoch())
        except (ValueError, NotImplementedError, IndexError) as error:
            record.problems.add(f"{name}: skipped: its response cannot be evaluated ({error})")
            return None
        return samples
