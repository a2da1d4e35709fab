"""Gravity and bathymetry less their trench average (Plata-Martinez et al. 2021)."""

from mpiapp.workflow.description import PLATA, Workflow

WORKFLOW = Workflow(
    "Residual gravity and bathymetry",
    [PLATA],
    {"residuals_silent_zones": ("silent zone", "silent zones")},
    reads=["earthquakes", "repeaters", "tremor"],
    selects=False,
)
