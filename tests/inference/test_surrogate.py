"""The fit to a model's runs, against the functions that made them."""

from types import SimpleNamespace

import numpy as np
import pytest

from stochupd.inference.surrogate.outputs import fit_outputs
from stochupd.inference.surrogate.radial import Form, RadialFit, best_fit
from stochupd.inference.surrogate.runs import Runs
from stochupd.methods.parameters.strategies.verdict import RoundCheck, Verdict

WHOLE = np.vstack([np.zeros(3), np.ones(3), np.random.default_rng(0).random((200, 3))])
#: Runs gather near a posterior, and a few lie all over the prior.
FOCUS = 0.5 + 0.01 * np.random.default_rng(1).normal(size=(200, 3))
INPUTS = np.vstack([FOCUS[:40], WHOLE[2:22]])


def model(rows):
    return np.sin(rows @ np.arange(1.0, 13).reshape(3, 4) / 4)


def error_of_fit_to(inputs):
    runs, start = Runs(inputs, model(inputs)), Form(degree=2)
    surrogate, _, left_out = fit_outputs(runs, np.array([4]), WHOLE, FOCUS, np.arange(40), start)
    return np.abs(surrogate(FOCUS[40:]) - model(FOCUS[40:])).max(), left_out


@pytest.mark.parametrize("place", [0.5, 0.5 + 0.5e-7], ids=["within a cell", "across two cells"])
def test_a_twin_counts_as_one_run_wherever_it_lies(place):
    inputs = INPUTS.copy()
    inputs[0] = place - 2e-10
    alone, left_out = error_of_fit_to(inputs)
    with_twin, left_out_with_twin = error_of_fit_to(np.vstack([inputs, inputs[0] + 4e-10]))
    assert with_twin == pytest.approx(alone, rel=0.01)
    np.testing.assert_allclose(left_out_with_twin[0], left_out[0], rtol=0.01)


def test_a_form_whose_equations_were_solved_badly_is_not_chosen(monkeypatch):
    """Rounding spoils the fit, but not its figures for the runs that are left out."""

    def chosen():
        return best_fit(INPUTS, model(INPUTS), WHOLE, FOCUS, np.arange(40), Form(degree=2)).form

    spoilt, sound = chosen(), RadialFit.__call__
    monkeypatch.setattr(
        RadialFit, "__call__", lambda fit, rows: sound(fit, rows) + (fit.form == spoilt)
    )
    assert chosen() != spoilt


def test_a_last_round_that_moved_far_is_not_called_a_small_error():
    class Pool(SimpleNamespace):
        def __len__(self):
            return 150

    checks = [RoundCheck(137, 0.1, 0.1, 0.1), RoundCheck(150, 0.1, 0.09, 16.6)]
    (warning,) = Verdict(checks, 7, Pool(cost=1), 0.1, 0.1, 1.0, 0.0, 0.0).warnings(150)
    assert "has not converged" in warning and "moved a mean by 17 deviations" in warning
