"""The search for modes that tempering loses, on mixtures whose evidence and weights are known."""

import numpy as np
import pytest
from scipy import stats

from stochupd.distributions.priors import Prior
from stochupd.inference.tmcmc.modes import recovery
from stochupd.inference.tmcmc.posterior import sample
from stochupd.inference.tmcmc.settings import SamplerSettings
from validation import sampler_targets as targets

NARROW = targets.narrow_modes(6, at=2)


def run(problem, seed=1, step=lambda name, compute: compute(), **keys):
    settings = SamplerSettings(**keys)
    return sample(Prior(problem.priors), problem.log_likelihood, settings, seed, step=step)


def without_search(problem, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(recovery, "_MOST_SEARCHES", 0)
        return run(problem)


@pytest.mark.parametrize(
    "mixture",
    [
        NARROW,
        targets.narrow_modes(6, at=2, ratio=4),
        targets.narrow_modes(8, (0.5, 0.3, 0.2)),
        targets.narrow_modes(10, (0.5, 0.5), stretch=5),
    ],
)
def test_a_lost_mode_gets_its_share_of_the_evidence_and_the_draws(mixture, monkeypatch):
    problem = mixture.problem()
    assert without_search(problem, monkeypatch).log_evidence < problem.log_evidence - 0.1
    fit = run(problem)
    assert abs(fit.log_evidence - problem.log_evidence) < 4 * fit.log_evidence_error < 0.05
    assert mixture.shares(fit.draws) == pytest.approx(mixture.weights, abs=4 * 0.5 / 1000**0.5)
    assert fit.warnings == []


def test_a_skewed_mode_is_found_under_lognormal_priors_beside_zero_likelihood():
    prior = stats.lognorm(1)

    def log_likelihood(x):  # The posterior is a mixture of two products of gamma densities.
        wide = np.log(0.7) + stats.gamma.logpdf(x, 40, scale=2 / 40).sum(axis=1)
        narrow = np.log(0.3) + stats.gamma.logpdf(x, 200, scale=0.5 / 200).sum(axis=1)
        logs = np.logaddexp(wide, narrow) - prior.logpdf(x).sum(axis=1)
        return np.where(x[:, 0] > 0.3, logs, -np.inf)

    fit = run(targets.Problem(log_likelihood, {f"x{i}": prior for i in range(6)}, 0.0))
    assert abs(fit.log_evidence) < 4 * fit.log_evidence_error < 0.05
    assert np.mean(fit.draws[:, 0] < 0.8) == pytest.approx(0.3, abs=4 * (0.21 / 1000) ** 0.5)


@pytest.mark.parametrize("make", [targets.beck_au, targets.gaussian, targets.two_modes])
def test_a_search_that_finds_nothing_changes_only_the_cost(make, monkeypatch):
    plain, searched = without_search(make(), monkeypatch), run(make())
    np.testing.assert_array_equal(searched.samples, plain.samples)
    assert searched.log_evidence == plain.log_evidence
    assert plain.evaluations < searched.evaluations <= 1.3 * plain.evaluations


def test_the_search_keeps_to_the_budget_and_resumes_from_saved_stages():
    problem, saved = NARROW.problem(), {}

    def step(name, compute):
        if name not in saved:
            saved[name] = compute()
        return saved[name]

    whole = run(problem)
    part = run(problem, step=step, max_evaluations=whole.chains[0].reports[-2].evaluations + 1)
    assert (part.status, part.log_evidence) == ("budget_spent", None)
    assert part.evaluations < whole.evaluations
    released = {
        name: {key: arrays[key] for key in arrays.keys() - {"visited", "unweighed_modes"}}
        for name, arrays in saved.items()
    }
    rest = run(problem, step=step, max_evaluations=whole.evaluations)
    np.testing.assert_array_equal(rest.samples, whole.samples)
    saved = released
    assert run(problem, step=step).log_evidence == pytest.approx(problem.log_evidence, abs=0.05)


def test_a_budget_without_room_for_the_search_completes_with_a_warning(monkeypatch):
    plain = without_search(NARROW.problem(), monkeypatch)
    fit = run(NARROW.problem(), max_evaluations=plain.evaluations)
    assert (fit.status, fit.log_evidence) == ("complete", plain.log_evidence)
    assert ["search for narrow modes" in warning for warning in fit.warnings] == [True]


def test_a_mode_that_cannot_be_weighed_well_is_reported():
    def log_likelihood(x):
        """The narrow mode is a comb, of which no Gaussian fits more than a tooth."""
        wide, narrow = NARROW.parts(x)
        teeth = (np.sin(300 * x[:, 0]) > 0.995) & (narrow > -5)
        return np.logaddexp(wide, narrow + 8 * teeth)

    fit = run(NARROW.problem()._replace(log_likelihood=log_likelihood))
    assert any("to be weighed well" in warning for warning in fit.warnings)
