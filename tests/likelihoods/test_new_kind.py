"""A likelihood that is one new module, and no line elsewhere, serves a whole campaign."""

import subprocess
import sys

import numpy as np
import pytest

import stochupd

LOGNORMAL = """
import numpy as np
from stochupd.likelihoods.misfit import MISFITS, Misfit

@MISFITS.register("lognormal")
class LognormalMisfit(Misfit):
    def squares(self, outputs):
        return np.square(np.log(outputs[:, None] / self.experiment.values)).sum(axis=1)
"""
SCRIPT = """
import numpy as np, stochupd, stochupd.likelihoods.kinds
stochupd.likelihoods.kinds.__path__.append(".")
campaign = stochupd.Campaign(
    method="parameters",
    model={"python": lambda k: k},
    parameters={"k": {"loguniform": [0.01, 100]}},
    observations={"values": [[1.0], [4.0], [16.0], [4.0]]},
    likelihood={"kind": "lognormal", "sd": 1.0},
)
stochupd.run(campaign, "run.zarr", workers=0)
"""


def test_multiplicative_errors_give_the_geometric_mean(tmp_path):
    (tmp_path / "lognormal.py").write_text(LOGNORMAL)
    subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, check=True)
    logs = np.log(stochupd.open(tmp_path / "run.zarr").tree["posterior"]["k"].values)
    # ln k is normal with the deviation 1/√4. Four standard errors of 700 effective draws.
    assert logs.mean() == pytest.approx(np.log(4), abs=4 * 0.5 / np.sqrt(700))
    assert logs.std() == pytest.approx(0.5, rel=4 / np.sqrt(1400))
