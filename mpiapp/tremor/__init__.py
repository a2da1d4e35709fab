"""Tremor from envelopes (Maury et al. 2016; Plata-Martinez et al. 2021)."""

from mpiapp.workflow.description import MAURY, PLATA, Workflow

WORKFLOW = Workflow("Tremor", [MAURY, PLATA], {"tremors": ("tremor", "tremors")}, ["earthquakes"])
