"""The [lfe] section of the config."""

from functools import reduce
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from mpiapp.base.settings import Band, ConfigPath, OpenShare, Section, Share

Feature = Literal["energy", "envelope", "onset"]
Window = Annotated[float, Field(gt=0, le=3600)]

_RATES_HZ = (0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 40, 50, 100, 200, 500, 1000)
CHOSEN_BY_RECORD = (
    "exact",
    "template_s",
    "stations_per_template",
    "threshold",
    "min_separation_s",
    "iterations",
    "stack_outlier_fraction",
    *(f"beam.{name}" for name in ("feature", "phases", "min_coherence", "max_templates", "tile_s")),
    *(f"selection.{name}" for name in ("min_detections", "min_burstiness", "min_burst_intervals")),
    *(f"selection.{name}" for name in ("own_share", "redundancy_within_s", "min_redundancy")),
    *(f"selection.{n}" for n in ("min_similarity", "snr_drop_fraction", "snr_drop_from_families")),
    "location.feature",
    "location.uncertainty_drop",
)
"""The keys whose defaults are the paper's, and which calibrated rules set anew unless given."""


class BeamSettings(Section):
    """The paper's search for templates. Under calibrated rules any key here but max_templates and
    onset_windows_s puts it, in one round, in place of the calibrated search."""

    feature: Feature = "energy"
    """What is summed: "energy", "envelope", or "onset" (STA/LTA, for sharp arrivals)."""
    phases: Annotated[tuple[Literal["P", "S"], ...], Field(min_length=1)] = ("S",)
    """["S"], or ["P", "S"] where P stands above the noise. P is taken from the vertical."""
    s_components: Literal["N", "E", "NE"] | None = None
    """Where S is taken from. Default: "N" for energy, as in the paper, and otherwise "NE"."""
    min_coherence: Share = 0.3
    """Least mean |correlation| between stations; it rises as stations fail. Set 0 for wide bands,
    where stations do not resemble each other: peaks are then ranked by their beam."""
    min_peak_mad: NonNegativeFloat | None = None
    """Least height of a peak over the day's median tile, in median absolute deviations."""
    max_templates: PositiveInt = 5000
    """The best peaks become templates, up to this many, spread over different moveouts."""
    tile_s: Window = 3.2
    """The beam keeps one best time and node in each span this long, or min_separation_s if less."""
    onset_windows_s: tuple[Window, Window] | None = None
    """STA and LTA lengths of the onset feature. Default: 1.5 and 10 periods of mid-band."""


class SelectionSettings(Section):
    """Which families are kept, and which are one. Under calibrated rules a limit holds only if it
    is given, and own_share or a key on merging brings back the paper's fixed steps."""

    min_detections: PositiveInt = 10
    """Fewest detections of a family."""
    min_burstiness: Share = 0.05
    """Least share of the intervals between detections that are shorter than burst_interval_s."""
    burst_interval_s: PositiveFloat = 600
    """Detections closer than this belong to a burst."""
    min_burst_intervals: NonNegativeInt = 5
    """Fewest such intervals, as one or two can be chance. Off with min_burstiness = 0."""
    own_share: Share = 0.85
    """An event that another family fits better is stacked in this one too only if its correlation
    here is at least this share of that."""
    redundancy_within_s: Window = 5
    """Two families' detections this close together are one event."""
    min_redundancy: Share = 2 / 3
    """Families merge if one shares at least this much of its detections with the other..."""
    min_similarity: Share = 2 / 3
    """...and their stacks correlate at least this well."""
    snr_drop_fraction: Share = 1 / 3
    """The share of the families, those of the lowest stack SNR, that is dropped at the end."""
    snr_drop_from_families: NonNegativeInt = 30
    """With fewer families than this, no share is dropped."""
    min_snr: NonNegativeFloat | None = None
    """An absolute limit on the stack SNR, in place of the share."""


class LocationSettings(Section):
    """The paper's P+S location of each stack, on the nodes. Under calibrated rules a key here puts
    it in place of the location from picks."""

    feature: Feature = "onset"
    """As for the beam. The paper sums "energy", whose peak a coda delays."""
    uncertainty_drop: OpenShare = 0.05
    """The errors are the spread of the nodes whose beam is within this share of the best."""


class LfeSettings(Section):
    """Families of low-frequency earthquakes, by beam and matched filter (Frank et al. 2014).
    Give the band. The defaults of the lengths, limits and thresholds are the paper's; calibrated
    rules take them from the record instead, unless they are given."""

    band_hz: Band = (1, 2)
    """Corners of the band-pass."""
    stations: Annotated[tuple[str, ...], Field(min_length=1)] = ("*",)
    """Codes or patterns of the stations to use, also in [source] and [activity]."""
    rules: Literal["calibrated", "frank2014"] = "calibrated"
    """With "frank2014", the paper's fixed rules, with the defaults that are shown here."""
    exact: bool = False
    """true turns off the matched filter's screen. It is off under "frank2014" unless given."""
    learning_days: PositiveInt = 32
    """Families are learned on this many days at a time, and then sought in all."""
    sampling_rate_hz: Annotated[float, Field(ge=0.01, le=10_000)] | None = None
    """Default: a round rate of at least 4 times the band's top, and in the paper's fixed steps
    no more than the data's."""
    template_s: Window = 8
    """Length of the first templates, centred on S."""
    stack_template_s: Window | None = None
    """Length of the templates cut from stacks. Default: twice template_s."""
    stations_per_template: PositiveInt = 5
    """A template uses all components of this many stations, those where it is strongest."""
    threshold: PositiveFloat = 5
    """Detection threshold, in times the RMS that noise gives the correlation sum."""
    threshold_floor: PositiveFloat = 4.5
    """Peaks are stored from here up, so that any threshold above it reuses the scan."""
    min_channels: PositiveInt = 3
    """Fewest channels with data for a detection."""
    min_separation_s: Window = 4
    """Events closer together than this are one."""
    iterations: Annotated[int, Field(ge=1, le=10)] = 2
    """Rounds of matching; each after the first uses the stacks of the one before. Giving it
    brings back the paper's fixed steps."""
    select_families: bool = True
    """false keeps every family, unmerged."""
    templates: ConfigPath | None = None
    """A table or QuakeML of known origins, used instead of the beam. Without [grid], the
    families keep these origins."""
    stacks: ConfigPath | None = None
    """A folder or glob with one waveform file a family: only locate them."""
    library: ConfigPath | None = None
    """A run folder, its exports or an EQcorrscan tribe: scan with its families, in its band."""
    completeness: bool = True
    """Plant copies of the stacks to learn what each day would show, and correct the rates."""
    max_stacked: Annotated[int, Field(ge=1, le=8000)] = 2000
    """A stack holds a family's best detections, up to this many."""
    stack_outlier_fraction: Share = 1 / 3
    """A detection is left out of the stack if it resembles the others less than this share of
    what is usual in its family."""
    false_detection_days: NonNegativeInt = 4
    """Days scanned with time-reversed templates to estimate false detections; 0 for none."""
    cache_waveforms: bool = True
    """Keep filtered days under work/, so that the archive is read only once."""
    from_record: tuple[str, ...] = ()
    """Filled in by the program: the keys not given, so that a stored config runs alike."""
    beam: BeamSettings = BeamSettings()
    selection: SelectionSettings = SelectionSettings()
    location: LocationSettings = LocationSettings()

    @model_validator(mode="before")
    @classmethod
    def _list_keys_not_given(cls, given: Any) -> Any:
        if not isinstance(given, dict) or "from_record" in given:
            return given

        def is_in(key: str) -> bool:
            section, _, name = key.rpartition(".")
            table = given.get(section, {}) if section else given
            return name in (
                table if isinstance(table, dict) else getattr(table, "model_fields_set", ())
            )

        return given | {"from_record": [key for key in CHOSEN_BY_RECORD if not is_in(key)]}

    def is_given(self, key: str) -> bool:
        """Return whether the user set a key, such as "beam.tile_s"."""
        *sections, name = key.split(".")
        section = reduce(getattr, sections, self)
        changed = getattr(section, name) != type(section).model_fields[name].default
        return changed or (key in CHOSEN_BY_RECORD and key not in self.from_record)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.sampling_rate_hz and self.sampling_rate_hz <= 2 * self.band_hz[1]:
            raise ValueError("sampling_rate_hz must be over twice the top of band_hz")
        if (
            len(given := [key for key in ("templates", "stacks", "library") if getattr(self, key)])
            > 1
        ):
            raise ValueError(f"give {given[0]} or {given[1]}, not both")
        if unknown := set(self.from_record) - set(CHOSEN_BY_RECORD):
            raise ValueError(f"from_record names {unknown.pop()}, which the record does not choose")
        is_fixed = self.rules == "frank2014" or self.is_given("template_s")
        if is_fixed and self.template_s * self.band_hz[1] < 2:
            raise ValueError("template_s must span at least two periods of the top of band_hz")
        return self

    def rate_for(self, data_rate_hz: float) -> float:
        """Return the sampling rate to work at, for data sampled at `data_rate_hz`."""
        top_hz = self.band_hz[1]
        ample = next((rate for rate in _RATES_HZ if rate >= 4 * top_hz), 4 * top_hz)
        usual = round(min(float(data_rate_hz), 1e9), 1)
        return self.sampling_rate_hz or float(min(ample, usual) if usual > 2.1 * top_hz else ample)

    @property
    def later_template_s(self) -> float:
        """The length of the templates cut from stacks."""
        return self.stack_template_s or 2 * self.template_s

    @property
    def onset_windows_s(self) -> tuple[float, float]:
        """The STA and LTA lengths in force."""
        period_s = (self.band_hz[0] * self.band_hz[1]) ** -0.5
        return self.beam.onset_windows_s or (1.5 * period_s, 10 * period_s)

    @property
    def blurs_onsets(self) -> bool:
        """Whether the band is under two octaves, so that a pulse rings well before it arrives."""
        return self.band_hz[1] < 4 * self.band_hz[0]
