import numpy as np
import pytest
from scipy import special

from stochupd.distributions.copulas.student import normal_from_student, student_from_normal
from stochupd.distributions.tails import minus_log, normal_score, normal_tail

SCORES = np.linspace(-33, -1e-3, 3001)[None]


@pytest.mark.parametrize("sign", [1, -1])
def test_normal_scores_and_tails_match_scipy_at_both_ends(sign):
    tails = sign * special.ndtr(SCORES)
    np.testing.assert_allclose(normal_score(tails), sign * SCORES, 1e-14, 1e-15)
    np.testing.assert_allclose(normal_tail(sign * SCORES), tails, 1e-12)


def test_the_logarithm_is_precise_next_to_one():
    tails = np.geomspace(1e-250, 0.5, 2000)
    np.testing.assert_allclose(minus_log(tails), -np.log(tails), 1e-15)
    np.testing.assert_allclose(minus_log(-tails), -np.log1p(-tails), 1e-15)


def test_student_quantiles_match_scipy():
    freedom = np.geomspace(2, 250, 17)[:, None]
    values, log_kernel = student_from_normal(SCORES, freedom)
    scores = np.broadcast_to(SCORES, values.shape)
    np.testing.assert_allclose(special.ndtri(special.stdtr(freedom, values)), scores, 1e-8)
    np.testing.assert_allclose(normal_from_student(-values, freedom), -scores, 1e-8)
    np.testing.assert_allclose(log_kernel, np.log1p(values**2 / freedom), 1e-12)
