"""A copula that is one new module, and no line elsewhere, serves a whole campaign."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import stochupd

# In a process of its own, so that the other tests' registry stays as it is.
SCRIPT = """
import stochupd.distributions.copulas
stochupd.distributions.copulas.__path__.append("added")
stochupd.run(stochupd.Campaign.load("campaign.toml"), "run.zarr", workers=0)
"""
MODEL = """
import numpy as np

def pair(a, b):
    return np.column_stack([a + b, a - b])
"""
CAMPAIGN = """
model = { python = "model.py:pair", vectorized = true }
dependence = [{ between = ["a", "b"], copula = ["independence", "fgm"] }]
simulation = { pool_size = 1024 }
sampler = { particles = 300 }

[parameters]
a = { normal = { mean = 1, variance = 0.04 } }
b = { normal = { mean = [1, 3], variance = 0.04 } }

[observations.synthetic]
count = 1000
parameters = { a = { normal = { mean = 1, sd = 0.2 } }, b = { normal = { mean = 2, sd = 0.2 } } }
dependence = [{ between = ["a", "b"], copula = "fgm", theta = 0.6 }]
"""


def test_a_copula_in_a_new_module_is_drawn_from_selected_and_recovered(tmp_path):
    (tmp_path / "added").mkdir()
    shutil.copy(Path(__file__).with_name("fgm_copula.py"), tmp_path / "added" / "fgm.py")
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "campaign.toml").write_text(CAMPAIGN)
    subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, check=True)

    summary = stochupd.open(tmp_path / "run.zarr").summary()
    assert summary["selected"] == "fgm"
    # A specimen's Fisher information is 1/9 + θ²/25 + θ⁴/49 + …
    error = 1 / np.sqrt(1000 * (1 / 9 + 0.6**2 / 25 + 0.6**4 / 49))
    theta = summary["estimates"]["theta_a_b"]
    assert theta["mean"] == pytest.approx(0.6, abs=3 * error)
    assert theta["mean"] == pytest.approx(summary["hidden_draws"]["theta_a_b"], abs=error / 2)
    assert theta["sd"] == pytest.approx(error, rel=0.25)
