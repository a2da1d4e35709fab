"""Source parameters of LFEs and their scaling (Farge et al. 2020)."""

from mpiapp.workflow.description import FARGE, Workflow

WORKFLOW = Workflow(
    "Source parameters",
    [FARGE],
    {"source_parameters": ("event with source parameters", "events with source parameters")},
    reads=["lfe"],
    unless_given=["detections", "events"],
)
