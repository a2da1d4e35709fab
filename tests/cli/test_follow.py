"""`run --follow` on an archive that arrives as real ones do: late, torn, and across a crash."""

import signal
import subprocess
import time

import mpiapp
from tests.launch import catalog_bytes, cli, command
from tests.small_network import SmallNetwork, bursts

DAY_S = 86_400


def wait_for(process, log, words, times):
    deadline = time.monotonic() + 300
    while log.read_text().count(words) < times:
        assert process.poll() is None and time.monotonic() < deadline, log.read_text()
        time.sleep(0.05)


def test_pieces_end_as_one_run_on_the_whole(tmp_path, no_report):
    first = SmallNetwork(tmp_path / "first", events=bursts(100)).write()
    mpiapp.run(first.config(), tmp_path / "library")
    # The half hours on either side of a midnight, with an event across it.
    events = [*bursts(DAY_S - 1700), (DAY_S - 9.0, "A", 1.5), *bursts(DAY_S + 100)]
    whole = SmallNetwork(tmp_path / "whole", events=events)
    sites = [(station, letter) for station in ("S1", "S2", "S3", "S5") for letter in "ZNE"]
    whole.write(whole.trace(*site, t, t + 1800) for t in (DAY_S - 1800, DAY_S) for site in sites)
    files, growing = sorted((whole.folder / "data").iterdir()), tmp_path / "growing"
    config, out, log = whole.folder / "run.toml", tmp_path / "out", tmp_path / "screen"
    config.write_text(
        '[data]\nwaveforms = "data"\nstations = "stations.csv"\n[lfe]\nlibrary = "../library"\n'
    )
    expected = catalog_bytes(mpiapp.run(config, tmp_path / "once").folder)
    assert expected["lfe_detections.csv"].count(b"\n") == 1 + len(events)

    def start():
        options = "--follow", "--out", out, "--set", f"data.waveforms='{growing}'"
        with log.open("w") as screen:
            return subprocess.Popen(command("run", config, *options), stderr=screen)

    def deliver(paths):
        for path in paths:
            (growing / path.name).write_bytes(path.read_bytes())

    growing.mkdir()
    process = start()
    try:
        wait_for(process, log, "no file at", 1)
        process.send_signal(signal.SIGSTOP)
        deliver(files[1:12])
        (growing / files[5].name).write_bytes(files[5].read_bytes()[:100_001])
        process.send_signal(signal.SIGCONT)
        wait_for(process, log, "following:", 1)
        assert 25 < catalog_bytes(out)["lfe_detections.csv"].count(b"\n") < 32
        assert "another run is using" in cli("run", config, "--out", out).stderr
        deliver(files[12:])
        wait_for(process, log, "rank(s)", 2)
        process.kill()
        process.wait()

        process = start()
        wait_for(process, log, "following:", 1)
        assert catalog_bytes(out) != expected
        process.send_signal(signal.SIGSTOP)
        deliver([files[0], files[5]])
        process.send_signal(signal.SIGCONT)
        wait_for(process, log, "following:", 2)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0, log.read_text()
    finally:
        process.kill()
    assert catalog_bytes(out) == expected
    assert "Traceback" not in log.read_text()


def test_a_fault_of_the_config_ends_it_at_once(tmp_path):
    config = SmallNetwork(tmp_path, end_s=300).write().config(lfe='library = "nowhere"')
    done = cli("run", config, "--follow", timeout=120)
    assert done.returncode == 2
    assert "lfe.library" in done.stderr
