import json
import os
import shutil
import signal
import subprocess
import sys

import pytest

from mpiapp.base.errors import InputError
from mpiapp.store import lock, run_folder
from tests.launch import PROGRAMS


@pytest.fixture
def contend(tmp_path):
    """Let processes claim tmp_path at one instant; return them and what each says."""
    started = []

    def start(count=1, *host):
        command = [sys.executable, PROGRAMS / "hold_folder.py", tmp_path, *host]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        processes = [subprocess.Popen(command, **pipes) for _ in range(count)]
        started.extend(processes)
        assert all(process.stdout.readline() == "ready\n" for process in processes)
        for process in processes:
            process.stdin.write("\n")
        return processes, [process.stdout.readline().strip() for process in processes]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def short_wait(monkeypatch):
    monkeypatch.setattr(lock, "DEAD_AFTER_S", 0.3)


@pytest.fixture
def no_wait(monkeypatch):
    monkeypatch.setattr(lock.time, "sleep", lambda _: pytest.fail("waited for a heartbeat"))


def claim_once(folder):
    with run_folder.claim(folder):
        assert run_folder.is_claimed(folder)
    assert not run_folder.is_claimed(folder)
    assert not list(folder.glob(f"{run_folder.LOCK_NAME}*"))


def end(process):
    """Kill a process and leave it a zombie, as a launcher that hangs would."""
    process.kill()
    os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)


@pytest.mark.parametrize("host", [(), ("node7",)])
def test_a_second_run_is_refused_and_told_who_holds_the_folder(tmp_path, contend, host):
    (holder,), _ = contend(1, *host)
    assert run_folder.is_claimed(tmp_path)
    with pytest.raises(InputError, match=rf"another run .*process {holder.pid} on ") as refusal:
        claim_once(tmp_path)
    assert "separate" not in str(refusal.value)


def test_a_dead_run_on_this_machine_gives_way_at_once(tmp_path, contend, no_wait):
    (holder,), _ = contend()
    end(holder)
    assert not run_folder.is_claimed(tmp_path)
    claim_once(tmp_path)


def test_a_dead_run_on_another_node_gives_way(tmp_path, contend, short_wait):
    (holder,), _ = contend(1, "node7")
    end(holder)
    claim_once(tmp_path)


def test_a_long_dead_run_on_another_node_gives_way_at_once(tmp_path, contend, no_wait):
    (holder,), _ = contend(1, "node7")
    end(holder)
    os.utime(tmp_path / run_folder.LOCK_NAME, (0, 0))
    claim_once(tmp_path)


def test_a_suspended_run_on_this_machine_keeps_its_lock(tmp_path, contend, short_wait):
    (holder,), _ = contend()
    holder.send_signal(signal.SIGSTOP)
    with pytest.raises(InputError, match="another run"):
        claim_once(tmp_path)


def test_a_reused_process_number_is_not_taken_for_the_holder(tmp_path, contend, no_wait):
    (holder,), _ = contend()
    end(holder)
    path = tmp_path / run_folder.LOCK_NAME
    path.write_text(json.dumps({**json.loads(path.read_text()), "process": os.getpid()}))
    claim_once(tmp_path)


@pytest.mark.parametrize("text", ["", '{"host": "no', "[1]"])
def test_damaged_locks_give_way(tmp_path, short_wait, text):
    claim_once(tmp_path)
    for name in (run_folder.LOCK_NAME, f"{run_folder.LOCK_NAME}+"):
        (tmp_path / name).write_text(text)
    claim_once(tmp_path)


def test_a_copy_of_a_locked_folder_is_free(tmp_path, short_wait):
    with run_folder.claim(tmp_path / "run"):
        claim_once(shutil.copytree(tmp_path / "run", tmp_path / "copy"))


def test_one_of_many_rivals_clears_a_dead_lock_and_the_rest_hear_of_separate_worlds(contend):
    (holder,), _ = contend()
    end(holder)
    _, answers = contend(6)
    assert answers.count("held") == 1
    assert sum("separate MPI worlds" in text and "--cleanenv" in text for text in answers) == 5


def test_a_run_that_lost_its_lock_stops_and_leaves_the_new_one(tmp_path):
    path = tmp_path / run_folder.LOCK_NAME
    with run_folder.claim(tmp_path):
        run_folder.write_state(tmp_path, "running", {})
        path.write_text("a successor's")
        with pytest.raises(InputError, match="lost its lock"):
            run_folder.write_state(tmp_path, "finished", {})
    assert path.read_text() == "a successor's"


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(InputError, match="not a run folder"):
        claim_once(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]
