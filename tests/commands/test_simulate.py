"""lhmc-simulate: reproducibility, checkpoints and clusters."""

import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest

from lhmc_cli.exact import autocorrelation
from lhmc_cli.model import make_run
from lhmc_cli.simulate import simulate
from tests.tools import ENV, ROOT, fails, run, shell

LONG = (
    "lhmc-simulate -d 2 -L 64,66 -m 0.5 -n 60000 --discard 7 --chains 2 -o mag2,stag --seed 5 -j 1"
)


def test_the_output_depends_on_the_seed_and_the_run_alone():
    options = "-m 0.5 -n 3000 --chains 18 --seed 1"
    one, two = (run(f"lhmc-simulate -L 8,2048 -s lex,random {options} -j {j}").out for j in (1, 3))
    assert one == two
    alone = run(f"lhmc-simulate -L 8 -s random {options}")
    assert alone.out.partition("\n")[2] in one
    wanted = simulate(make_run(L=8, m=0.5, scheme="random"), n=3000, chains=18, seed=1)["mag2"]
    assert np.array_equal(alone.column("mag2"), wanted.ravel())
    assert len(np.unique(wanted[:, 0])) == 18


def test_a_drawn_seed_is_reported():
    first, second = (run("lhmc-simulate -L 8 -m 1 -n 5") for _ in range(2))
    seed = first.err.partition("--seed ")[2].split()[0]
    assert run(f"lhmc-simulate -L 8 -m 1 -n 5 --seed {seed}").out == first.out != second.out


def test_every_passes_on_the_A_for_that_spacing():
    result = run(
        "lhmc-exact -L 8 -m 0.3 -z 1.2 | lhmc-simulate --every 3 --discard 2 -n 2 --seed 1"
    )
    C = autocorrelation(make_run(L=8, m=0.3, zeta=1.2), lags=3000)
    assert result.column("exact.mag2") == pytest.approx(C[3::3].sum())
    assert result.column("sweep").tolist() == [9, 12]
    changed = run("lhmc-exact -L 8 -m 0.3 | lhmc-simulate -s random -n 1 --seed 1")
    assert "exact.mag2" not in changed.rows[0]


def test_the_final_field_is_saved():
    result = run(
        "lhmc-simulate -L 3x4 -m 1 -s random-lex -o mag -n 4 --chains 2 --seed 1 --save-field f.npz"
    )
    field = np.load("f.npz")["field"]
    assert field.shape == (2, 3, 4)
    assert field.sum(axis=(1, 2)) / 12**0.5 == pytest.approx(result.column("mag")[3::4])


def test_kernels_are_compiled_once_and_say_so(tmp_path):
    notes = [
        run("lhmc-simulate -L 8 -m 1 -n 1 --seed 1", NUMBA_CACHE_DIR=str(tmp_path)).err
        for _ in range(2)
    ]
    assert "compiling" in notes[0] and notes[1] == ""
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


@pytest.mark.parametrize(
    ("options", "words", "status"),
    [
        ("-n 0", "at least 1", 2),
        ("--start warm", "unknown start", 1),
        ("-L 1e9", "past the limit", 1),
        ("-n 1e10 -f npz", "GB", 1),
        ("--seed -1", "at least 0", 1),
    ],
)
def test_refusals(options, words, status):
    fails(f"lhmc-simulate -L 8 -m 1 {options}", words, status=status)


@pytest.fixture(scope="module")
def uninterrupted():
    return run(LONG).raw


def test_a_killed_run_resumes_bit_for_bit(uninterrupted):
    command = f"{LONG} --checkpoint run.ckpt --out run.csv"
    size = 50_000
    for delay in (0, 0.03, 0.11):
        with subprocess.Popen(
            command.split(), env=ENV, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as process:
            while process.poll() is None and not (
                Path("run.ckpt").exists() and Path("run.ckpt").stat().st_size > size
            ):
                time.sleep(
                    0.002
                )  # the file grows as a commit begins, so some kills land inside one
            time.sleep(delay)
            process.kill()
        size = Path("run.ckpt").stat().st_size
        assert delay or (process.returncode == -9 and not Path("run.csv").exists())
    assert "resuming" in run(command).err
    assert Path("run.csv").read_bytes() == uninterrupted
    assert run(f"{LONG.replace('--seed 5', '')} --checkpoint run.ckpt").raw == uninterrupted


def test_a_full_disk_loses_nothing(uninterrupted):
    """A limit on file size makes writes fail as a full disk does, without needing root."""
    stopped = shell(f"ulimit -f 2500; {LONG} --checkpoint run.ckpt | wc -c")
    assert (stopped.status, stopped.err.count("\n")) == (1, 1)
    assert "cannot write the checkpoint" in stopped.err
    assert run(f"{LONG} --checkpoint run.ckpt").raw == uninterrupted
    fails(f"ulimit -f 100; {LONG} --out run.csv", "cannot write run.csv")
    assert os.listdir() == ["run.ckpt"]


def test_a_foreign_checkpoint_is_refused_and_left_alone():
    base = "lhmc-simulate -L 8 -m 1 -n 10 --seed 1 --checkpoint"
    run(f"{base} run.ckpt")
    before = Path("run.ckpt").read_bytes()
    for change in (
        "-m 2",
        "-n 11",
        "--seed 2",
        "-o energy",
        "--every 2",
        "--start cold",
        "--chains 2",
    ):
        fails(f"{base} run.ckpt {change}", "other parameters")
    assert Path("run.ckpt").read_bytes() == before
    Path("notes.txt").write_text("my notes\n" * 200)
    fails(f"{base} notes.txt", "not a checkpoint")
    assert Path("notes.txt").read_text() == "my notes\n" * 200
    Path("cut.ckpt").write_bytes(before[:5000])
    fails(f"{base} cut.ckpt", "damaged")
    with closing(sqlite3.connect("run.ckpt")) as other:
        other.execute("BEGIN EXCLUSIVE")
        fails(f"{base} run.ckpt", "in use")


def test_stored_files_of_format_1_still_open():
    """The files are never to be rewritten: they stand for what users have on disk."""
    stored = ROOT / "tests" / "formats" / "1"
    shutil.copy(stored / "half-done.ckpt", "run.ckpt")
    options = (
        "-s lex,even-odd,random-lex,random,local-lex:2 -L 2x10 -m 0.5 -n 6 --start cold --chains 2"
    )
    resumed = run(f"lhmc-simulate {options} --checkpoint run.ckpt")
    assert "at 50%" in resumed.err
    assert resumed.out == (stored / "series.csv").read_text()
    assert run(f"lhmc-acf {stored}/series.npz").out == run(f"lhmc-acf {stored}/series.csv").out
    assert run(f"lhmc-exact {stored}/matrices.npz").column("A") == pytest.approx(
        run("lhmc-exact -L 4,6 -m 0.5").column("A")
    )


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


SERVER = """
import asyncio, sys, distributed
async def main():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    if sys.argv[1] == "scheduler":
        server = distributed.Scheduler(port=int(sys.argv[2]), dashboard=False, **options)
    else:
        address = f"tcp://127.0.0.1:{sys.argv[2]}"
        server = distributed.Worker(address, nthreads=1, name=sys.argv[1], **options)
    async with server:
        await server.finished()
asyncio.run(main())
"""


def test_a_cluster_gives_the_local_output_and_survives_a_lost_worker():
    from distributed import Client

    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    with ExitStack() as stack:

        def start(*command, **options):
            process = stack.enter_context(
                subprocess.Popen(command, env=ENV, stdin=subprocess.DEVNULL, **options)
            )
            stack.callback(process.kill)
            return process

        servers = {
            name: start(sys.executable, "-c", SERVER, name, str(port), stderr=subprocess.DEVNULL)
            for name in ("scheduler", "first", "second")
        }
        client = stack.enter_context(Client(address, timeout=90))
        client.wait_for_workers(2, timeout=90)
        exact = "lhmc-exact -s lex,random -L 8,12,inf -m 0.5 -z c,best -o mag2,energy"
        assert run(f"{exact} --scheduler {address}").out == run(exact).out
        fails(f"lhmc-exact -m 1 -o abs-mag -s random --scheduler {address}", "lhmc-simulate")

        command = "lhmc-simulate -d 2 -L 256 -m 0.5 -n 6000 --chains 6 --seed 1"
        remote = start(*f"{command} --scheduler {address} --out remote.csv".split())
        second = next(
            key
            for key, worker in client.scheduler_info()["workers"].items()
            if worker["name"] == "second"
        )
        while remote.poll() is None and not client.processing()[second]:
            time.sleep(0.01)
        assert remote.poll() is None
        servers["second"].kill()
        assert remote.wait(200) == 0
        assert Path("remote.csv").read_text() == run(command).out


def test_an_unreachable_scheduler():
    fails(f"lhmc-simulate -L 8 -m 1 --scheduler tcp://127.0.0.1:{free_port()}", "cannot reach")
