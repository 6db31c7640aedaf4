import threading

import numpy as np
import pytest

from skhsmm._runtime._threads import ThreadBudget, in_batches, side_by_side

PATIENCE = 30  # seconds, which only a failing test waits for


def test_items_run_at_once_and_come_back_in_order():
    meeting = threading.Barrier(3, timeout=PATIENCE)

    def doubled(item):
        meeting.wait()
        return 2 * item

    assert side_by_side(doubled, range(6), n_threads=3) == [0, 2, 4, 6, 8, 10]


@pytest.mark.parametrize(
    ("n_items", "n_threads", "sizes"),
    [(9, 1, [3, 3, 3]), (9, 2, [3, 2, 2, 2]), (5, 8, [3, 2]), (3, 2, [3]), (0, 2, [0])],
)
def test_batches_are_small_enough_and_shared_evenly(n_items, n_threads, sizes):
    batches = in_batches(list, np.arange(n_items), n_threads, least=2, most=4)
    assert [len(batch) for batch in batches] == sizes
    assert [item for batch in batches for item in batch] == list(range(n_items))


def test_the_last_tasks_take_over_the_threads_of_those_that_have_ended():
    def n_threads_at_hand():
        return len(in_batches(len, np.arange(100), 1, least=1, most=100))

    budget = ThreadBudget(n_tasks=5, n_threads=4)
    assert [budget.run(n_threads_at_hand) for _ in range(5)] == [1, 1, 1, 2, 4]
    assert n_threads_at_hand() == 1
