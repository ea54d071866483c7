"""Small campaigns for the tests of execution, and ways to watch and compare their runs."""

import warnings

import xarray as xr

import stochupd

#: Generous, for a loaded machine. A test that passes does not wait this long.

SMALL_BRIDGE = """
seed = 3

[model]
builtin = "bridge_pier"
ground_motion = { generated = "type_ii", duration = 10.0 }
duration = 8.0
dt = 0.002

[parameters]
x1 = { normal = { mean = [0.9, 1.1], variance = [0.001, 0.008] } }
x2 = 1.0
x3 = 1.0

[observations.synthetic]
count = 20
parameters = { x1 = { normal = { mean = 1.0, sd = 0.07 } } }

[likelihood]
kind = "bhattacharyya"
windows = 4
bins = 4
epsilon = 0.1

[simulation]
strategy = "direct"
samples = 128

[sampler]
particles = 64
moves = 2
refine_evidence = false
"""

SMALL_SPRINGS = """
method = "parameters"

[model]
builtin = "spring_mass"

[parameters]
k1 = { uniform = [3, 7] }
k2 = 5
k3 = 5

[observations.synthetic]
parameters = { k1 = 5 }
noise = 0.003

[likelihood]
sd = 0.003
relative = true

[sampler]
particles = 64
moves = 2
"""


def read_whole(store):
    """Every array of a store, through plain xarray, which must not warn."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return xr.open_datatree(store, engine="zarr").load()


def assert_same_result(store, reference):
    """The same summary, and every array of every group bit for bit."""
    assert stochupd.open(store).summary() == stochupd.open(reference).summary()
    found, expected = read_whole(store), read_whole(reference)
    assert set(found.children) == set(expected.children)
    for name, group in expected.children.items():
        xr.testing.assert_identical(found[name].to_dataset(), group.to_dataset())
