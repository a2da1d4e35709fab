"""The [tremor] section of the config."""

from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from mpiapp.base.settings import (
    Band,
    CalibratedSection,
    ConfigPath,
    Dip,
    OpenShare,
    Range,
    Section,
    require_depths,
)

Corner = tuple[Annotated[float, Field(ge=-90, le=90)], Annotated[float, Field(ge=-360, le=360)]]


class PolarizationSettings(Section):
    """The TREP-like locator and its amplitude trigger."""

    band_hz: Band = (1.0, 2.0)
    """Band of the trigger, the energies and the particle motion."""
    window_s: PositiveFloat = 60.0
    """Length of a window, and of the trigger's median filter."""
    step_s: PositiveFloat = 40.0
    """Time between windows."""
    trigger: PositiveFloat = 0.5
    """How far the network's amplitude must rise above the day's median, as a share of it."""
    site_gains: ConfigPath | None = None
    """Table of station and gain: each site's amplification, which is divided out."""
    strike_deg: float = 292.0
    """Strike of the fault on which the rake is sought."""
    dip_deg: Dip = 0.0
    """Dip of that fault."""
    quality_factor: PositiveFloat = 350.0
    """Q of S waves in the band."""
    weights: tuple[PositiveFloat, NonNegativeFloat, NonNegativeFloat] = (1.0, 0.5, 2.0)
    """Weights of the energy pattern, of its differences between neighbours, and of polarization."""


class EnergySettings(Section):
    """Energy rate, duration and energy magnitude."""

    density_kg_m3: PositiveFloat = 3000.0
    """Density at the source."""
    vs_km_s: PositiveFloat = 2.8
    """S speed at the source."""
    components: PositiveFloat = 1.0
    """Factor on the energy of one component: 3 follows Mizuno and Ide, and adds 0.32 to Me."""
    subtract_background: bool = True
    """Take the noise off the energy rate, without which a weak tremor never seems to end."""
    m_s_per_unit: PositiveFloat | None = None
    """Ground velocity of one unit of envelopes, or of waveforms that have no response."""


class LocationSettings(Section):
    """What is known of the sources and the paths, beyond the velocity model."""

    slab: ConfigPath | None = None
    """A grid of the depth near which tremor lies, such as Slab2's."""
    slab_spread_km: PositiveFloat = 5.0
    """Standard deviation of the sources' depths about that surface."""
    corrections: ConfigPath | None = None
    """Table of station and delay_s, added to predicted times, such as tremor_stations.csv."""
    learn_corrections: bool = False
    """Fit the stations' delays to the catalog. It takes sources in many places."""
    compare_verticals: bool = False
    """Locate each tremor from verticals alone too (Maury et al. 2016, figure 9)."""

    @property
    def asked(self) -> bool:
        """Whether any of this is in use."""
        return bool(
            self.slab or self.corrections or self.learn_corrections or self.compare_verticals
        )


class LabelSettings(CalibratedSection):
    """How tremor is told from earthquakes and T phases."""

    _ONLY_IF_SET = ("max_high_ratio",)

    high_band_hz: Band = (10.0, 30.0)
    """Band in which earthquakes have energy and tremor has none; cut to what the data hold."""
    max_high_ratio: PositiveFloat = 0.1
    """Most energy of tremor in that band over that in tremor.band_hz. Unset: for pulses only."""
    impulsive_s: NonNegativeFloat = 10.0
    """A lone pulse shorter than this is an earthquake."""
    t_phase_km_s: Band = (1.2, 1.9)
    """Apparent speeds of a plane wave that is a T phase."""
    earthquakes: ConfigPath | None = None
    """Catalog of earthquakes, as a table or QuakeML. Default: those that [earthquakes] keeps."""
    corrections: ConfigPath | None = None
    """Table of time and label (tremor, earthquake, T phase or noise) that overrides the rules."""
    review_events: NonNegativeInt = 6
    """How many events go on the review sheets: the most doubtful that are not yet corrected."""


class CleaningSettings(CalibratedSection):
    """Which tremors are kept."""

    _ONLY_IF_SET = ("neighbour_km",)

    max_error_km: PositiveFloat | None = None
    """Largest standard error east or north. Default: from what the network resolves."""
    neighbours: NonNegativeInt = 1
    """Other tremors needed nearby. The rule is off for records shorter than an hour."""
    neighbour_km: PositiveFloat = 10.0
    """Distance between epicentres within which tremors are neighbours. Unset: plus their errors."""
    neighbour_days: PositiveFloat = 1.0
    """Time within which tremors are neighbours."""
    merge_km: PositiveFloat = 40.0
    """Detections from different windows that overlap in time and lie this close are one tremor."""
    exclude: tuple[Annotated[tuple[Corner, ...], Field(min_length=2)], ...] = ()
    """Regions to reject, as lists of [latitude, longitude]: a polygon, or a box's SW and NE."""


class ClusterSettings(Section):
    """Clusters, their recurrence, and the density map."""

    max_clusters: PositiveInt = 8
    """The largest number of K-means clusters that is tried."""
    min_silhouette: OpenShare = 0.5
    """With no mean silhouette above this, all tremors form one cluster."""
    episode_gap_days: PositiveFloat = 2.0
    """A cluster's episode ends with a pause this long."""
    cell_km: PositiveFloat = 2.0
    """Side of the density map's cells."""


class TremorSettings(CalibratedSection):
    """Tremor from envelopes (Maury et al. 2016; Plata-Martinez et al. 2021)."""

    _ONLY_IF_SET = ("min_correlation", "min_template_correlation", "bootstraps", "resample")

    rules: Literal["calibrated", "papers"] = "calibrated"
    """Thresholds, errors and durations from the record, or the papers' fixed ones."""
    false_per_day: PositiveFloat = 0.1
    """How many windows a day may trigger when the stations are shifted apart in time."""
    input: Literal["waveforms", "envelopes"] = "waveforms"
    """What data.waveforms holds."""
    method: Literal["likelihood", "delays", "polarization"] = "likelihood"
    """Weighted correlation, least squares on differential times, or the TREP-like search."""
    band_hz: Band = (2.0, 8.0)
    """Band of the envelopes."""
    low_pass_hz: PositiveFloat = 0.2
    """Low-pass of the squared waveforms."""
    envelope_rate_hz: PositiveFloat = 1.0
    """Sampling rate of the envelopes; those that you bring are resampled to it."""
    window_s: PositiveFloat = 300.0
    """Length of a window. One that holds data for a third of its length is still used."""
    step_s: PositiveFloat = 150.0
    """Time between windows."""
    components: Literal["horizontal", "vertical"] = "horizontal"
    """Which to correlate. A station without them gives what it has."""
    clock_drift: ConfigPath | None = None
    """Table of station, start, end and drift_s: a clock right at start is that far ahead at end."""
    pair_distance_km: Range = (1.0, 100.0)
    """Distances at which stations are paired. Those closer together are one mini-array."""
    min_correlation: OpenShare = 0.6
    """Correlation that a pair of components must reach. Unset: less in a coherent window."""
    min_pairs: PositiveInt | None = None
    """Such pairs needed for a detection. The papers ask 16 for likelihood, 8 for delays."""
    min_stations: Annotated[int, Field(ge=3)] = 4
    """Stations needed for a location; a mini-array counts once."""
    min_template_correlation: OpenShare = 0.4
    """Correlation that a component must reach with the others' mean. Unset: as above."""
    bootstraps: NonNegativeInt = 100
    """Resamplings. Setting this or `resample` gives the locator's own places and errors."""
    resample: Literal["stations", "pairs"] = "stations"
    """What the bootstrap draws. Pairs, as in the paper, give errors that are too small."""
    depth_km: Range | None = None
    """Depths to search. Default: those of [grid], or else from the size of the network."""
    grid_step_km: PositiveFloat | None = None
    """Spacing of the coarse search before the climb. Default: from the size of the region."""
    polarization: PolarizationSettings = PolarizationSettings()
    location: LocationSettings = LocationSettings()
    energy: EnergySettings = EnergySettings()
    labels: LabelSettings = LabelSettings()
    cleaning: CleaningSettings = CleaningSettings()
    clusters: ClusterSettings = ClusterSettings()

    @property
    def pairs_needed(self) -> int:
        """min_pairs, or the value in the method's paper."""
        return self.min_pairs or (16 if self.method == "likelihood" else 8)

    @property
    def relocates(self) -> bool:
        """Whether places and errors come from arrival times, over the whole box."""
        own_errors = self.rules == "papers" or {"bootstraps", "resample"} & self.model_fields_set
        return self.method != "polarization" and (self.location.asked or not own_errors)

    @property
    def error_limit_km(self) -> float:
        """cleaning.max_error_km, or the papers' limit for this kind of error."""
        of_pairs = self.method == "likelihood" and self.resample == "pairs"
        return self.cleaning.max_error_km or (2.0 if of_pairs else 10.0)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.method == "polarization" and self.input == "envelopes":
            raise ValueError('method = "polarization" needs particle motion: input = "waveforms"')
        if self.method == "polarization" and self.location.asked:
            raise ValueError('location works on arrival times, which method = "polarization" lacks')
        if self.location.compare_verticals and self.components == "vertical":
            raise ValueError('location.compare_verticals needs components = "horizontal"')
        if self.input == "waveforms" and self.envelope_rate_hz < 4 * self.low_pass_hz:
            raise ValueError("envelope_rate_hz must be at least 4 times low_pass_hz")
        for prefix, part in (("", self), ("polarization.", self.polarization)):
            if part.step_s > part.window_s:
                raise ValueError(f"{prefix}step_s exceeds window_s, which would skip data")
            if not 20 <= part.window_s * self.envelope_rate_hz <= 100_000:
                raise ValueError(f"{prefix}window_s must hold 20 to 100,000 envelope samples")
            if part.step_s * self.envelope_rate_hz < 1:
                raise ValueError(f"{prefix}step_s is shorter than one envelope sample")
        if self.depth_km:
            require_depths(*self.depth_km)
        return self
