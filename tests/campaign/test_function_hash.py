from functools import partial

import numpy as np
import pytest

from stochupd.campaign.function_hash import hash_function

NOTEBOOK = """
import numpy as np
MASSES = np.array([1.0, 2.0])
SETTINGS = {"storeys": [3, 4]}
unrelated, calls, seen, counts = 1, 0, [], {"n": 0}

def stiffness(k): return 12 * k

def simulate(k, damping=0.05):
    global calls
    calls += 1
    seen.append(k)
    counts["n"] += 1
    return [np.sqrt(stiffness(k) / mass) for mass in MASSES], SETTINGS

class Frame:
    def __init__(self, height): self.height, self.runs = height, 0
    def __call__(self, k):
        self.runs += 1
        return k / self.height
"""


def cells(source=NOTEBOOK):
    exec(source, names := {})
    return names


@pytest.mark.parametrize(
    ("before", "after"),
    [("2.0", "2.5"), ("[3, 4]", "[3, 5]"), ("12 *", "3 *"), ("0.05", "0.02"), ("sqrt", "log")],
)
def test_a_change_to_anything_that_the_function_uses_is_noticed(before, after):
    changed = cells(NOTEBOOK.replace(before, after))
    assert hash_function(changed["simulate"]) != hash_function(cells()["simulate"])


def test_other_cells_and_the_function_s_own_counters_do_not_matter():
    names = cells("\n\nother = 2" + NOTEBOOK.replace("= 1, 0", "= 9, 0"))
    names["simulate"](1.0)
    assert hash_function(names["simulate"]) == hash_function(cells()["simulate"])


def test_closures_partials_and_objects_are_told_apart_by_what_they_hold():
    def closure(value):
        return lambda k: k * value

    def halfway(value):
        return partial(np.multiply, value)

    for make in (closure, halfway, cells()["Frame"]):
        used = make(2.0)
        used(1.0)
        assert hash_function(used) == hash_function(make(2.0)) != hash_function(make(3.0))
