import threading
import time

import numba
import pytest

from odl_spectral._compute import scratch, threads

MUCH_WORK = 1e12
needs_two_threads = pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="this needs two cores")


@pytest.mark.parametrize("count", [0, 1, 7])
def test_the_ranges_cover_every_index_once(count):
    seen = []
    threads.run(lambda start, stop, into: into.extend(range(start, stop)), count, MUCH_WORK, into=seen)
    assert sorted(seen) == list(range(count))


@needs_two_threads
def test_only_much_work_gets_several_threads_and_a_limit_holds():
    assert threads.thread_count(10) == 1
    with threads.at_most(1):
        assert threads.thread_count(MUCH_WORK) == 1
    assert threads.thread_count(MUCH_WORK) == numba.config.NUMBA_NUM_THREADS


@needs_two_threads
@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_on_any_thread_is_raised_once_all_have_ended(failing):
    finished = threading.Event()

    def fail_or_finish(start, stop):
        if start == failing:
            raise ValueError("failed")
        time.sleep(0.02)
        finished.set()

    with pytest.raises(ValueError, match="failed"):
        threads.run(fail_or_finish, 2, MUCH_WORK)
    assert finished.is_set()


def test_each_item_gets_one_thread_and_the_callers_memory_limit():
    with scratch.within(1e12):
        found = threads.each(lambda n: (n, threads.thread_count(MUCH_WORK), scratch.limit()), range(5), MUCH_WORK)
    assert found == [(n, 1, 1e12) for n in range(5)]
