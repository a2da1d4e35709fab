"""Slow slip from GNSS positions: the geodetic matched filter (Rousset et al. 2017)."""

from mpiapp.workflow.description import ROUSSET, Workflow

WORKFLOW = Workflow(
    "Slow slip",
    [ROUSSET],
    {"slow_slip": ("slow slip event", "slow slip events")},
    reads=["activity"],
)
