"""Ordinary earthquakes: triggers, picks and location (Plata-Martinez et al. 2021)."""

from mpiapp.workflow.description import PLATA, Workflow

WORKFLOW = Workflow("Earthquakes", [PLATA], {"earthquakes": ("earthquake", "earthquakes")})
