"""Instrument responses: their units, their value in counts per m/s, and whether they add up."""

import copy
import hashlib
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Any

import numpy as np

from mpiapp.base.arrays import Floats
from mpiapp.io.archive import OBSPY_LOCK

NEVER_NS = 2**62

_PER_METRE = {"M": 1.0, "CM": 1e2, "MM": 1e3, "UM": 1e6, "NM": 1e9}
_ACCELERATIONS = {"GAL": 1e2, "MGAL": 1e5, "G": 1 / 9.80665, "GN": 1 / 9.80665}
_SPELLED_OUT = (
    (r"\s+-\s.*|[()\s]", ""),
    (r"PER", "/"),
    (r"MET(ER|RE)S?", "M"),
    (r"MICRONS?", "UM"),
    (r"^NANO", "N"),
    (r"^(MICRO|\u039c)", "U"),
    (r"^MILLI", "M"),
    (r"^CENTI", "C"),
    (r"SEC(OND)?S?", "S"),
    (r"[.*]?S(\*\*|\^)?-1$", "/S"),
    (r"[.*]?S(\*\*|\^)?-2$|/S(\*\*2|\^2|2|²|/S|\*?S|SQUARED)$", "/S2"),
)
_SI_UNITS = ("M", "M/S", "M/S**2")
_AGREE, _DISAGREE = 1.1, 1.4
"""Ratios of the stages to the stated sensitivity: worth a note, and not to be used."""


@dataclass(frozen=True)
class Epoch:
    """One channel's orientation and response for a span of time."""

    start_ns: int = -NEVER_NS
    end_ns: int = NEVER_NS
    azimuth_deg: float | None = None
    dip_deg: float | None = None
    response: Any = field(default=None, compare=False)
    response_key: str = ""
    """Equal for equal responses; empty where there is none to ground motion."""
    correction: float = 1.0
    """What the stages must be multiplied by."""
    stages: int | None = None
    """How many of them are used, if not all."""
    fault: str = ""
    """Why a response that the metadata give is not used."""

    def gain(self, frequencies_hz: Floats) -> Floats:
        """Return complex counts per m/s."""
        per_metre, order = motion_unit(_input_unit(self.response)) or (np.nan, 1)
        if not self.response.response_stages:
            counts = self.response.instrument_sensitivity.value * per_metre
            return counts * (2j * np.pi * frequencies_hz) ** (order - 1)
        # ObsPy knows few spellings, and misses the prefix of some that it knows.
        response, first = copy.copy(self.response), copy.copy(self.response.response_stages[0])
        first.input_units = _SI_UNITS[order]
        response.response_stages = [first, *response.response_stages[1 : self.stages]]
        if not _stated(response):
            response.instrument_sensitivity = _sensitivity_of_stages(response)
        with OBSPY_LOCK, _silence():
            gain = response.get_evalresp_response_for_frequencies(
                frequencies_hz, output="VEL", hide_sensitivity_mismatch_warning=True
            )
        return gain * (per_metre * self.correction)

    def with_response(self, response: Any) -> "Epoch":
        """Return this epoch with one of ObsPy's responses, if that is to ground motion."""
        if not response or not (response.response_stages or response.instrument_sensitivity):
            return self
        if not motion_unit(unit := _input_unit(response)):
            return replace(self, fault=f"it is to {unit or 'no unit'}, not ground motion")
        parts = [*response.response_stages, response.instrument_sensitivity]
        key = hashlib.sha256(repr([part and vars(part) for part in parts]).encode()).hexdigest()
        return replace(self, response=response, response_key=key)

    def refused(self, fault: str) -> "Epoch":
        """Return this epoch without its response."""
        return replace(self, response=None, response_key="", fault=fault)


Epochs = dict[tuple[str, ...], list[Epoch]]
"""By (network, station, location, channel)."""


def motion_unit(text: str | None) -> tuple[float, int] | None:
    """Return how many of a unit make the SI one, and the order of its derivative in time.

    >>> motion_unit("cm/sec**2"), motion_unit("Pa")
    ((100.0, 2), None)
    """
    unit = (text or "").upper()
    for spelling, short in _SPELLED_OUT:
        unit = re.sub(spelling, short, unit)
    if unit in _ACCELERATIONS:
        return _ACCELERATIONS[unit], 2
    length, _, time = unit.partition("/")
    is_motion = length in _PER_METRE and time in ("", "S", "S2")
    return (_PER_METRE[length], len(time)) if is_motion else None


def flat_response(counts: float, unit: str, frequency_hz: float = 1.0) -> Any:
    """Return a response that is only a sensitivity."""
    from obspy.core.inventory import InstrumentSensitivity, Response

    return Response(
        instrument_sensitivity=InstrumentSensitivity(counts, frequency_hz, unit, "COUNTS")
    )


def vet(epoch: Epoch) -> tuple[Epoch, str]:
    """Return an epoch with its response as it is, mended or refused, and any doubt about it."""
    response = epoch.response
    stated, stages = _stated(response), response.response_stages
    if not all(s.stage_gain != 0 and getattr(s, "normalization_factor", 1) != 0 for s in stages):
        return epoch.refused("a stage has a gain or a normalization factor of 0"), ""
    if not stages:
        return epoch if stated else epoch.refused("it is only a sensitivity of 0"), ""
    own = motion_unit(_input_unit(response)) or (1.0, 1)
    product = _gain_of(stages)
    claim = response.instrument_sensitivity if stated else _sensitivity_of_stages(response)
    hertz, unit = float(claim.frequency or 1.0), motion_unit(claim.input_units) or own

    def excess(trial: Epoch) -> float:
        per_m_s = abs(claim.value) * unit[0] * (2 * np.pi * hertz) ** (unit[1] - 1)
        return float(np.abs(trial.gain(np.array([hertz]))[0]) / per_m_s)

    try:
        ratio = excess(epoch)
    except Exception as error:  # evalresp's codes map to all kinds, Exception itself among them.
        return epoch.refused(f"it cannot be evaluated ({error})"), ""
    finding = (
        f"the stages give {ratio:.3g} times {'the stated sensitivity' if stated else 'their gains'}"
    )
    if _is_within(ratio, _DISAGREE):
        if product * stated < 0:
            return epoch, "the stages and the stated sensitivity differ in sign; the stages hold"
        return epoch, "" if _is_within(ratio, _AGREE) else f"{finding}, and are used"
    # Where the gains and the sensitivity agree, they are two statements against one.
    if (
        stated
        and unit[1] == own[1]
        and _is_within(abs(product * own[0] / (stated * unit[0])), _AGREE)
    ):
        analog = len(list(takewhile(_is_analog, stages))) or len(stages)
        sensor = replace(epoch, stages=analog, correction=_gain_of(stages[analog:]))
        if _is_within(alone := excess(sensor), _AGREE):
            return sensor, f"{finding}: the digital filters are at fault, and are left out"
        if 0 < ratio < np.inf and _is_within(ratio / alone, _AGREE):
            mended = replace(epoch, correction=1 / ratio)
            return mended, f"{finding}: the normalization factor is at fault, and is set right"
    return epoch.refused(finding), ""


def _is_analog(stage: Any) -> bool:
    return str(getattr(stage, "pz_transfer_function_type", "")).startswith("LAPLACE")


def _gain_of(stages: list[Any]) -> float:
    return float(np.prod([stage.stage_gain or 1.0 for stage in stages]))


def _is_within(ratio: float, factor: float) -> bool:
    return 1 / factor <= ratio <= factor


def _stated(response: Any) -> float:
    value = getattr(response.instrument_sensitivity, "value", None)
    return float(value) if value and np.isfinite(value) else 0.0


def _sensitivity_of_stages(response: Any) -> Any:
    first, gain = response.response_stages[0], _gain_of(response.response_stages)
    hertz = float(first.stage_gain_frequency or 1.0)
    return flat_response(gain, first.input_units, hertz).instrument_sensitivity


def _input_unit(response: Any) -> str:
    parts = [*response.response_stages[:1], response.instrument_sensitivity]
    return next((part.input_units for part in parts if part and part.input_units), "")


@contextmanager
def _silence() -> Iterator[None]:
    """evalresp writes to the process's standard error, without the channel's name."""
    with warnings.catch_warnings(), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
        warnings.simplefilter("ignore")
        saved = os.dup(2)
        os.dup2(nowhere.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(saved, 2)
            os.close(saved)
