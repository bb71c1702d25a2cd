"""The threads of one solve."""

import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from qneig.linalg import machine
from qneig.linalg import team as team_module
from qneig.linalg.team import GRAIN, Team, blas_libraries, default_threads, quiet_blas


def test_only_large_tasks_are_shared_out():
    assert Team(3).split(10, GRAIN) == [0, 10]
    assert Team(3).split(10, 100 * GRAIN) == [0, 3, 6, 10]


def test_on_many_cores_the_threads_grow_with_the_root_of_the_work():
    few, many = (Team(1000).parts(grains * GRAIN) for grains in (100, 400))
    assert 8 < few < 100
    assert many == pytest.approx(2 * few, abs=1)


def test_each_call_has_its_own_thread_which_ends_with_the_team():
    with Team(3) as team:
        main, *workers = team.map(threading.current_thread, [()] * 3)
    assert main is threading.current_thread()
    assert len({main, *workers}) == 3
    for worker in workers:
        worker.join(30)
        assert not worker.is_alive()


@pytest.mark.parametrize("failing", [0, 1, 2])
def test_an_error_on_any_thread_is_raised_and_leaves_no_stale_reply(failing):
    with Team(3) as team:
        with pytest.raises(ZeroDivisionError):
            team.map(lambda part: 1 / (part - failing), [(0,), (1,), (2,)])
        assert team.map(str, [(0,), (1,), (2,)]) == ["0", "1", "2"]


def test_a_total_goes_through_the_sum_over_ranks():
    class TwoRanks(Team):
        def sum_over_ranks(self, values):
            return 2 * values

    with TwoRanks(2) as team:
        assert team.total(lambda lo, hi, x, sums: sums.fill(x[lo:hi].sum()), [0, 4, 10], (1,), np.arange(10)) == 90


def test_the_environment_sets_the_default_within_the_cores(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 32)
    for name in team_module._VARIABLES:
        monkeypatch.delenv(name, raising=False)
    assert default_threads() == 32
    for name, text, count in [("OMP", "4,2", 4), ("QNEIG", "many", 4), ("QNEIG", "12", 12), ("QNEIG", "99", 32)]:
        monkeypatch.setenv(f"{name}_NUM_THREADS", text)
        assert default_threads() == count


def test_blas_gets_its_threads_back_when_the_last_of_two_solves_ends():
    def counts():
        return {library["num_threads"] for library in blas_libraries().info()}

    with threadpool_limits(2):
        before, first, second = counts(), quiet_blas(), quiet_blas()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() <= {1}
        second.__exit__(None, None, None)
        assert counts() == before
