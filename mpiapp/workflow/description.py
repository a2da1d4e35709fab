"""What a workflow says of itself, once, as `WORKFLOW` in its package."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import import_module

FRANK = (
    "Frank et al. (2014), on a systematic search for low-frequency earthquakes "
    "in Guerrero, doi:10.1002/2014JB011457"
)
FARGE = (
    "Farge et al. (2020), on the moment-duration scaling of low-frequency earthquakes "
    "in Guerrero, doi:10.1029/2019JB019099"
)
MAURY = (
    "Maury et al. (2016), on tremor and very-low-frequency earthquakes "
    "in Guerrero, doi:10.1002/2016JB013027"
)
PLATA = (
    "Plata-Martinez et al. (2021), on shallow slow earthquakes "
    "in the Guerrero seismic gap, doi:10.1038/s41467-021-24210-9"
)
ROUSSET = (
    "Rousset et al. (2017), on a geodetic matched-filter search for slow slip "
    "in Mexico, Journal of Geophysical Research"
)


@dataclass(frozen=True)
class Workflow:
    """Its name is that of its package, and of its section in the config."""

    heading: str
    papers: Sequence[str] = ()
    counted: dict[str, tuple[str, str]] = field(default_factory=dict)
    """Table -> the name of one row and of many, for the head of the report."""
    reads: Sequence[str] = ()
    """The workflows whose catalogs it uses, if they are there. It runs after them."""
    unless_given: Sequence[str] = ()
    """It needs the first of `reads`, unless one of these keys brings the same from a file."""
    selects: bool = True
    """Whether its results are what the last step of its funnel leaves."""


def describe(name: str) -> Workflow:
    """Return a workflow's description."""
    return import_module(f"mpiapp.{name}").WORKFLOW


def in_order(names: Sequence[str]) -> tuple[str, ...]:
    """Return workflows as they are listed, but each after those that it reads."""
    found = [step for name in names for step in (*in_order(describe(name).reads), name)]
    return tuple(dict.fromkeys(found))
