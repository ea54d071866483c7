"""The sampler inside a campaign: resuming, the store, and the choice among candidates."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from stochupd.campaign.sampler import SamplerTable
from stochupd.distributions.priors import Prior
from stochupd.execution.executor import InProcess
from stochupd.inference.selection import compare
from stochupd.inference.tmcmc.posterior import sample
from stochupd.runtime.context import Context
from stochupd.runtime.tempering import sample_posterior, write_posterior

PRIORS = Prior({"a": stats.beta(2, 2), "b": stats.norm()})


def peak(x):
    return -np.square((x - 0.4) / 0.02).sum(axis=1) / 2


def settings(**keys):
    return SamplerTable(**keys).settings(particles=100)


def test_a_raised_budget_resumes_to_the_uninterrupted_result(context):
    whole = sample(PRIORS, peak, settings(chains=2), context.seed, key="fit")
    most = int(0.7 * whole.evaluations)
    part = sample_posterior(
        context, "fit", PRIORS, peak, settings(chains=2, max_evaluations=most), 32
    )
    assert (part.complete, part.log_evidence, len(part.samples)) == (False, None, 1)
    assert "after 1 of 2 chains" in part.warnings[0]
    rows = []

    def counted(x):
        rows.append(len(x))
        return peak(x)

    resumed = Context(context.store, InProcess(), context.seed)
    rest = sample_posterior(resumed, "fit", PRIORS, counted, settings(chains=2), 7)
    np.testing.assert_array_equal(rest.samples, whole.samples)
    assert (rest.log_evidence, rest.evaluations) == (whole.log_evidence, whole.evaluations)
    assert max(rows) == 7
    assert sum(rows) < 0.5 * whole.evaluations


def test_the_store_holds_every_candidates_stages_and_the_p_boxes(context):
    sample_posterior(context, "first", PRIORS, peak, settings(preset="ching_chen"), 100)
    found = sample_posterior(context, "second", PRIORS, peak, settings(chains=2), 100)
    summary = write_posterior(context, found, {"a": found.samples[..., 0]}, {"a": "m"})
    stages = context.store.read_group("stages").to_dataframe()
    runs = stages.groupby(["candidate", "chain"], sort=False)
    assert runs["beta"].last().to_dict() == {("first", 0): 1, ("second", 0): 1, ("second", 1): 1}
    assert runs["evaluations"].last()["second"].sum() == summary["likelihood_evaluations"]
    left, right = context.store.read_group("p_boxes")["a"].to_numpy()
    assert np.mean(right - left) == pytest.approx(summary["p_box_area"]["a"])
    assert context.store.read_group("sample_stats")["log_evidence"].shape == (2,)


def test_the_users_keys_outrank_the_preset_which_outranks_the_method():
    chosen = SamplerTable(preset="ching_chen", rule="ess").settings(moves=5, particles=200)
    assert (chosen.rule, chosen.moves, chosen.particles) == ("ess", 1, 200)
    assert SamplerTable(max_moves=9).settings(moves=5).moves is None


def compared(**logs):
    candidates = {
        name: SimpleNamespace(log_evidence=log, log_evidence_error=log and 0.1)
        for name, log in logs.items()
    }
    return compare(candidates)


def test_a_clear_lead_is_selected_and_a_slight_one_is_not():
    clear = compared(a=-1e6, b=-1e6 + np.log(3))
    assert clear["selected"] == "b"
    assert clear["candidates"]["b"]["probability"] == pytest.approx(0.75)
    slight = compared(a=-5.0, b=-5.2, c=-50.0)
    assert (slight["best"], slight["selected"]) == ("a", "undecided")


def test_nothing_is_selected_while_a_candidate_is_unfinished():
    found = compared(a=None, b=-3.0)
    assert (found["best"], found["selected"]) == ("b", "undecided")
    assert found["candidates"]["b"]["probability"] is None
