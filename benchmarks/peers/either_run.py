"""`mpiapp run` in whichever version is on the path, with a stopwatch; figures go to cost.json.

The arguments are the config, the run folder and the options.
"""

import json
import resource
import sys
import time
from pathlib import Path

from mpiapp import pipeline
from mpiapp.__main__ import main

config, out, *options = sys.argv[1:]
figures = {}


def watch(name, label):
    real = getattr(pipeline, name)

    def watched(*arguments):
        started = time.process_time()
        result = real(*arguments)
        figures[label] = figures.get(label, 0) + time.process_time() - started
        return result

    setattr(pipeline, name, watched)


watch("_run_workflow", "workflow_s")
sys.argv[1:] = ["run", config, "--out", out, *options]
try:
    main()
finally:
    figures["peak_gib"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    Path(out, "cost.json").write_text(json.dumps(figures | {"cpu_s": time.process_time()}))
