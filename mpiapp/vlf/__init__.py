"""Very-low-frequency earthquakes and their moment tensors (Maury et al. 2016)."""

from mpiapp.workflow.description import MAURY, Workflow

WORKFLOW = Workflow(
    "Very-low-frequency earthquakes",
    [MAURY],
    {
        "moment_tensors": ("moment tensor", "moment tensors"),
        "vlf_events": ("VLF event", "VLF events"),
    },
    reads=["tremor", "earthquakes"],
    unless_given=["tremors", "events"],
)
