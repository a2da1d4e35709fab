"""Claim a folder without flock, say "held" or why not, and hold it until standard input closes.

hold_folder.py FOLDER [HOST]
"""

import fcntl
import socket
import sys
from pathlib import Path

from mpiapp.base.errors import InputError
from mpiapp.store import lock, run_folder

del fcntl.flock, fcntl.lockf
lock.BEAT_S = 0.05
if len(sys.argv) > 2:
    socket.gethostname = lambda: sys.argv[2]
print("ready", flush=True)
input()
try:
    with run_folder.claim(Path(sys.argv[1])):
        print("held", flush=True)
        sys.stdin.read()
except InputError as error:
    print(error, flush=True)
