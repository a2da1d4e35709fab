"""Repeating earthquakes (Plata-Martinez et al. 2021)."""

from mpiapp.workflow.description import PLATA, Workflow

WORKFLOW = Workflow(
    "Repeaters",
    [PLATA],
    {"repeaters": ("repeating earthquake", "repeating earthquakes")},
    reads=["earthquakes"],
    unless_given=["events"],
)
