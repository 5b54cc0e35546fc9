"""Several processes as one run. The real ones meet on 127.0.0.1, with cluster detection off."""

import ipaddress
import json
import os
import socket

import pytest
from cli_kit import CHUNKED, assert_rows, content, expected, finish, write

import rrjax
from rrjax.results import hosts


def test_a_taken_port_and_a_silent_coordinator_get_one_line(shell):
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        line = f"{CHUNKED} --num-processes 2 --coordinator 127.0.0.1:{held.getsockname()[1]}"
        assert "did not answer" in shell.error(line + " --process-id 1 --timeout 1", 1)
        held.listen()
        assert "cannot listen" in shell.error(line + " --process-id 0")


def test_a_lost_process_gets_one_line(shell, monkeypatch):
    def lost(*_):
        raise ValueError("UNKNOWN: Gloo AllGather failed: Connection closed by peer")

    monkeypatch.setattr(hosts.Team, "stacked", lost)
    assert "lost contact with another process" in shell.error(CHUNKED, 1)


@pytest.fixture
def port():
    """A free port of the range that a Slurm job uses."""
    # Gloo listens on the address of the host's name, and no setting of JAX changes that.
    try:
        found = socket.getaddrinfo(socket.gethostname(), None)
    except OSError:
        found = []
    if not found or not all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found):
        pytest.skip("the host's name is not a loopback address, so the processes would listen on the network")
    for candidate in range(61_440 + os.getpid() % 4000, 65_536):
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", candidate))
            except OSError:
                continue
        return candidate
    pytest.fail("no port is free")


@pytest.mark.slow
def test_two_processes_under_slurm_match_one(shell, port):
    scan = CHUNKED.replace("--fugacity 0.4", "--scan fugacity=0.1,0.3")
    step = {"SLURM_JOB_ID": str(port - 61_440), "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2"}

    def start(rank):
        lines = [f"{CHUNKED} --out two.zarr", f"{CHUNKED} --out two.npz", f"{scan} --out two.csv"]
        lines += [f"{CHUNKED} --seed {rank}", CHUNKED + " --graph missing.csv" * rank]
        lines = [f"{line} --num-devices 1 --json" for line in lines]
        return shell.start_all(lines, **step, SLURM_PROCID=str(rank))

    with start(0) as first, start(1) as second:
        try:
            (_, out, err), (_, other_out, other_err) = finish(first), finish(second)
        finally:
            second.kill()
    *summaries, statuses = map(json.loads, out.splitlines())
    assert statuses == [0, 0, 0, 2, 1], err
    assert other_out == "[0, 0, 0, 2, 2]\n", other_err
    assert [found["num_processes"] for found in summaries] == [2, 2, 2]
    assert "process 1 has another run (seed is 1 there and 0 here)" in err
    assert "process 1 failed: missing.csv: no such file" in err

    assert content("two.zarr") == shell.whole()
    assert_rows(rrjax.load("two.npz"), expected())
    alone = shell.json(scan)["statistics"]["density"]
    together = rrjax.load("two.csv").statistics["density"]
    assert together.mean == pytest.approx(alone["mean"], rel=1e-6)
    assert together.stderr == pytest.approx(alone["stderr"], rel=1e-5)
    assert together.num_samples.tolist() == alone["num_samples"]


@pytest.mark.slow
def test_two_processes_from_a_config_match_one(shell, port):
    write(
        "run.toml",
        'model = "hard-core"\nfugacity = 0.4\nmethod = "improved"\nnum_samples = 90\nseed = 1\n'
        'out = "a.zarr"\ngraph = "house.csv"\nrows_per_chunk = 32\n'
        f'[distributed]\ncoordinator = "127.0.0.1:{port}"\nnum_processes = 2\n',
    )
    with (
        shell.start("run run.toml --process-id 1") as second,
        shell.start("run run.toml --process-id 0") as first,
    ):
        try:
            leader, other = finish(first), finish(second)
        finally:
            second.kill()
    assert other == (0, "", "")
    assert "in each of 2 processes" in leader[1]
    assert_rows(rrjax.load("a.zarr"), expected())
