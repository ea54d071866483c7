import numpy as np
import pytest

from stochupd.core.errors import InputError
from stochupd.likelihoods.experiment import Experiment
from stochupd.likelihoods.kinds.gaussian import GaussianMisfit
from stochupd.likelihoods.kinds.modal import ModalLayout, ModalMisfit
from stochupd.models.simulator import Outputs


def modal_outputs(modes, sensors):
    names = [f"f{mode + 1}" for mode in range(modes)]
    names += [f"phi{mode + 1}_{sensor}" for mode in range(modes) for sensor in sensors]
    return Outputs(tuple(names), ("",) * len(names))


def test_repeated_signals_give_the_plain_sum_of_squares():
    rng = np.random.default_rng(1)
    observed, outputs = rng.normal(size=(4, 2, 9)), rng.normal(size=(3, 2, 9))
    signals = Outputs(("a", "b"), ("", ""), 9, 0.1)
    misfit = GaussianMisfit(Experiment("", signals, observed), signals)
    np.testing.assert_allclose(
        misfit.squares(outputs), np.square(outputs[:, None] - observed).sum((1, 3))
    )
    assert misfit.counts.tolist() == [36, 36]


def test_modes_pair_by_shape_when_they_cross_whatever_their_scale_and_sign():
    model = np.array([[1.0, 2.0, 2.1, 1, 1, 1, 1, 0, -1, 1, -2, 1]])
    shape = np.array([-30.0, 3, 30])
    measured = np.array([[1.95, 2.2, 1, -2, 1, *shape]])
    misfit = ModalMisfit(Experiment("", modal_outputs(2, "abc"), measured), modal_outputs(3, "abc"))
    assert misfit.paired(model, 0)[0].tolist() == [[2, 1]]
    residual = np.linalg.lstsq(np.c_[[1, 0, -1]], shape)[1][0] / (shape @ shape)
    frequencies = [((2.1 / 1.95) ** 2 - 1) ** 2, ((2 / 2.2) ** 2 - 1) ** 2]
    np.testing.assert_allclose(misfit.squares(model), [[*frequencies, 0, residual]], atol=1e-14)
    assert misfit.counts.tolist() == [1, 1, 2, 2]
    assert np.isnan(misfit.squares(model * np.nan)).all()


def test_frequency_decides_between_modes_that_few_sensors_cannot_tell_apart():
    model = np.array([[1.0, 5.0, 0.6, 0.8, 0.61, 0.8]])
    misfit = ModalMisfit(
        Experiment("", modal_outputs(1, "ab"), np.array([[4.9, 0.6, 0.8]])), modal_outputs(2, "ab")
    )
    assert misfit.paired(model, 0)[0].tolist() == [[1]]


def test_other_outputs_are_refused():
    with pytest.raises(InputError, match="The model gives f1, drift"):
        ModalLayout(Outputs(("f1", "drift"), ("", "")))
