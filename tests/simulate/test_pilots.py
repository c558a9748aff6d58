"""The pilot runs of a scan go side by side, and decide what they would one after another."""

import threading

import pytest

from lhmc_cli.errors import LhmcError
from lhmc_cli.model import make_run
from lhmc_cli.simulate import pilots, schedule, warm_up
from tests.helpers.tools import call

SCAN = "lhmc-simulate --gauge u1 -L 6x4 --beta 0.5,1,2,4 -n 3 --seed 1"


def forget_answers(monkeypatch):
    """Make the next command do its pilot runs again, as a new process would."""
    monkeypatch.setattr(pilots, "_answer_cache", {})


@pytest.fixture
def pilot_threads(monkeypatch):
    """Give the tools two cores, and return the list of the threads that do a pilot run."""
    monkeypatch.setattr("lhmc_cli.commands.simulate.available_cores", lambda: 2)
    threads, measure = [], warm_up._measure_relaxation

    def measure_and_record(*arguments):
        threads.append(threading.current_thread())
        return measure(*arguments)

    monkeypatch.setattr(warm_up, "_measure_relaxation", measure_and_record)
    forget_answers(monkeypatch)
    return threads


def test_each_pilot_is_done_once_and_the_series_is_that_of_one_thread(pilot_threads, monkeypatch):
    side_by_side = call(f"{SCAN} -j 2")
    assert len(pilot_threads) == 4 and threading.main_thread() not in pilot_threads
    forget_answers(monkeypatch)
    assert call(f"{SCAN} -j 1").raw == side_by_side.raw


def test_pilots_side_by_side_go_on_from_a_checkpoint(pilot_threads, monkeypatch):
    """Each attempt has time for only one block on each thread."""
    monkeypatch.setattr(schedule.Schedule, "is_stopping", False)
    for attempt in range(40):
        forget_answers(monkeypatch)
        try:
            resumed = call(f"{SCAN} -j 2 --checkpoint run.ckpt --max-time 1e-9")
            break
        except pilots.OutOfTime as error:
            assert "the same command goes on" in str(error) and attempt < 39
    forget_answers(monkeypatch)
    assert attempt > 1 and resumed.raw == call(f"{SCAN} -j 1").raw


def test_a_failure_stops_the_other_pilots():
    """The second pilot run would take hours."""
    failing, endless = (make_run(gauge="u1", beta=beta, L="6x4") for beta in (1, 2))
    has_begun = threading.Event()

    def ask(run, runner):
        if run == failing:
            has_begun.wait()
            raise LhmcError("this pilot fails")
        has_begun.set()
        runner.run_chain(run, (), None, 10**10)

    with pytest.raises(LhmcError, match="this pilot fails"):
        pilots.PilotRunner(threads=2).answer_side_by_side(ask, [failing, endless])
