"""LFE activity in space and time (Frank et al. 2014, sections 4 and 5)."""

from mpiapp.workflow.description import FRANK, Workflow

WORKFLOW = Workflow(
    "LFE activity",
    [FRANK],
    {
        "activity_families": ("LFE family", "LFE families"),
        "activity_events": ("LFE", "LFEs"),
        "activity_migrations": ("migration", "migrations"),
    },
    reads=["lfe", "tremor"],
    unless_given=["detections", "families", "long_catalog"],
    selects=False,
)
