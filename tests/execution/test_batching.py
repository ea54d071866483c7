import heapq

import pytest

from stochupd.execution.batching import BatchSizer


def batches(sizer, items, workers):
    sizes = []
    while items:
        sizes.append(sizer.batch(items, workers))
        items -= sizes[-1]
    return sizes


@pytest.mark.parametrize(("items", "workers"), [(100, 2), (1000, 8), (5000, 64)])
def test_few_tasks_and_still_the_workers_finish_together(items, workers):
    sizes = batches(BatchSizer(0.04), items, workers)
    free_at = [0] * workers
    for size in sizes:
        heapq.heapreplace(free_at, free_at[0] + size)
    assert sum(sizes) == items
    assert len(sizes) < items / 5
    assert max(free_at) - min(free_at) <= 1


def test_slow_large_and_unmeasured_items_go_one_to_a_task():
    for sizer in (BatchSizer(30.0), BatchSizer(0.001, size=50e6), BatchSizer()):
        assert batches(sizer, 20, 2) == [1] * 20


def test_small_work_is_not_worth_sending():
    assert not BatchSizer(1e-4).worth_sending(100, 8)
    assert not BatchSizer(0.3).worth_sending(1, 8)
    assert BatchSizer(1e-3).worth_sending(100, 2)
    assert BatchSizer(1e-3).worth_sending(100, 1)
    assert BatchSizer(60.0).worth_sending(1, 8)


def test_compilation_in_the_first_item_is_soon_forgotten():
    sizer = BatchSizer()
    for seconds in (5.0, 0.001, 0.001):
        sizer.record(seconds)
    assert 0.001 <= sizer.seconds < 0.002
