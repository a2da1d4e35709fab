"""From waveforms to located families of low-frequency earthquakes (Frank et al. 2014)."""

from mpiapp.workflow.description import FRANK, Workflow

WORKFLOW = Workflow(
    "Low-frequency earthquakes",
    [FRANK],
    {"lfe_families": ("LFE family", "LFE families"), "lfe_detections": ("LFE", "LFEs")},
)
