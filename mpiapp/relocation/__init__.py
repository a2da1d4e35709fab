"""LFE families placed relative to each other, from differential times between their stacks."""

from mpiapp.workflow.description import Workflow

WORKFLOW = Workflow(
    "Relative locations",
    counted={"relocation_families": ("relocated family", "relocated families")},
    reads=["lfe"],
)
