"""mpiapp over a stand-in driver, which has a GPU for each entry of CUDA_VISIBLE_DEVICES.

stand_in_gpus.py VERB...          as `python -m mpiapp VERB...`
stand_in_gpus.py choose CASES     print what each rank chooses in each of the JSON cases
"""

import json
import logging
import os
import sys

from mpiapp.__main__ import main
from mpiapp.kernels.gpu import device
from mpiapp.parallel import resources
from mpiapp.parallel.ranks import SharedInputError, world

current = []


def visible():
    return [gpu for gpu in os.environ.get("CUDA_VISIBLE_DEVICES", "0,1").split(",") if gpu]


def use_device(index):
    if visible()[index] == "busy":
        raise RuntimeError("device busy")
    current.append(visible()[index])
    return "Stand-in"


def self_test():
    if current[-1] == "wrong":
        raise RuntimeError("the beam differs")


def choose(asked, listed):
    ranks = world()
    current.clear()
    os.environ.pop("CUDA_VISIBLE_DEVICES", None)
    if listed:
        os.environ["CUDA_VISIBLE_DEVICES"] = listed[ranks.rank]
    try:
        chosen = resources.choose_device(ranks.on_this_node(), asked)
    except SharedInputError as error:
        chosen = str(error)
    logging.info("%s: %d rank(s) on rank 0's GPU", listed, device.sharers())
    return {"chosen": ranks.gather(chosen), "gpus": ranks.gather("".join(current))}


device.count_devices = lambda: (len(visible()), "" if visible() else "none is visible")
device.use_device, device.self_test = use_device, self_test
if sys.argv[1] == "choose":
    logging.basicConfig(level=logging.INFO if world().is_root else logging.WARNING)
    results = {name: choose(*case) for name, case in json.loads(sys.argv[2]).items()}
    if world().is_root:
        print(json.dumps(results))
else:
    main()
