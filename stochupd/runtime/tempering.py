"""TMCMC inside a campaign: checkpoints, fan-outs, progress, and the groups that it writes."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from stochupd.core.arrays import Array, Arrays
from stochupd.distributions.priors import Prior
from stochupd.inference.tmcmc.chain import Chain
from stochupd.inference.tmcmc.posterior import Posterior, sample
from stochupd.inference.tmcmc.repeats import p_box, p_box_area, r_hat
from stochupd.inference.tmcmc.settings import SamplerSettings
from stochupd.inference.tmcmc.state import STAGE_COLUMNS
from stochupd.inference.tmcmc.target import CheckedLikelihood, LogLikelihood
from stochupd.io.store.datasets import draws_dataset
from stochupd.runtime.context import Context

_WRITE_EVERY_SECONDS = 5.0


def sample_posterior(
    context: Context,
    name: str,
    prior: Prior,
    log_likelihood: LogLikelihood,
    settings: SamplerSettings,
    block: int | None = None,
) -> Posterior:
    """Sample a posterior, a step for each stage. ``name`` tells a campaign's posteriors apart.

    ``log_likelihood`` goes to the workers, and sees the parameters in blocks of ``block`` rows.
    Without a block it is cheap, and stays in this process.
    """
    checked = CheckedLikelihood(log_likelihood, prior.names)
    watcher = _Watcher(context, name, settings.chains)

    def step(stage: str, compute: Callable[[], Arrays]) -> Arrays:
        return context.step(f"{name}: {stage}", compute)

    context.report(watcher.activity, stage=0, beta=0.0)
    posterior = sample(
        prior,
        checked
        if block is None
        else lambda values: context.map_rows(checked, values, block, f"likelihood {name}"),
        settings,
        context.seed,
        key=name,
        step=step,
        watch=watcher,
        started=context.started,
    )
    watcher.write_stages()
    return posterior


class _Watcher:
    """Reports each stage, and keeps this posterior's rows of the group ``stages`` up to date."""

    def __init__(self, context: Context, name: str, chain_count: int) -> None:
        self.activity = f"sampling {name}"
        self._context, self._name, self._chain_count = context, name, chain_count
        self._chains: Sequence[Chain] = ()
        self._written_at = -np.inf

    def __call__(self, chains: Sequence[Chain]) -> None:
        self._chains = chains
        report = chains[-1].reports[-1]
        self._context.report(
            self.activity,
            stage=report.number,
            beta=report.beta,
            acceptance=report.acceptance if report.moves else None,
            effective_size=report.effective_size,
            fraction=(len(chains) - 1 + _share_done(chains[-1])) / self._chain_count,
        )
        due = time.monotonic() - self._written_at >= _WRITE_EVERY_SECONDS
        if due and not self._context.replaying:
            self.write_stages()

    def write_stages(self) -> None:
        store = self._context.store
        rows = [
            (self._name, number, *report)
            for number, chain in enumerate(self._chains)
            for report in chain.reports
        ]
        names = ("candidate", "chain", *STAGE_COLUMNS)
        columns = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
        if store.has_group("stages"):
            earlier = store.read_group("stages")
            others = earlier["candidate"].to_numpy() != self._name
            if others.any():
                for key, new in columns.items():
                    columns[key] = np.array([*earlier[key].to_numpy()[others].tolist(), *new])
        stages = xr.Dataset({key: ("stage", values) for key, values in columns.items()})
        stages = stages.assign_coords(stage=np.arange(stages.sizes["stage"]))
        store.write_group("stages", stages, growing="stage")
        self._written_at = time.monotonic()


def _share_done(chain: Chain) -> float:
    """Foreseen from the growth of β, which is about geometric. The end counts for two stages."""
    if chain.finished:
        return 1.0
    betas = [report.beta for report in chain.reports[1:]][-4:]
    if len(betas) < 2 or betas[-1] <= betas[0]:
        return 0.0
    left = -np.log(betas[-1]) * (len(betas) - 1) / (np.log(betas[-1]) - np.log(betas[0]))
    return float(len(chain.reports) / (len(chain.reports) + left + 2))


def write_posterior(
    context: Context,
    posterior: Posterior,
    quantities: Mapping[str, Array],
    units: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """Write ``posterior``, ``sample_stats`` and, for several chains, ``p_boxes``.

    ``quantities`` are ``(chain, draw)`` each. Returns the sampler's part of the summary.
    """
    store, chains = context.store, posterior.chains
    store.write_group("posterior", draws_dataset(quantities, units))
    statistics = draws_dataset({"log_likelihood": posterior.log_likelihood})
    statistics["stages"] = ("chain", [chain.stages for chain in chains])
    statistics["beta"] = ("chain", [chain.state.beta for chain in chains])
    if posterior.complete:
        statistics["log_evidence"] = ("chain", [chain.state.log_normaliser for chain in chains])
        statistics["log_evidence_error"] = ("chain", [c.state.variance**0.5 for c in chains])
    store.write_group("sample_stats", statistics)
    findings: dict[str, Any] = {
        "status": posterior.status,
        "log_evidence": posterior.log_evidence,
        "log_evidence_error": posterior.log_evidence_error,
        "likelihood_evaluations": posterior.evaluations,
    }
    if len(chains) > 1:
        store.write_group("p_boxes", _p_boxes(quantities, units or {}))
        findings["r_hat"] = {name: r_hat(draws) for name, draws in quantities.items()}
        findings["p_box_area"] = {name: p_box_area(draws) for name, draws in quantities.items()}
    return findings


def _p_boxes(quantities: Mapping[str, Array], units: Mapping[str, str]) -> xr.Dataset:
    count = next(iter(quantities.values())).shape[1]
    return xr.Dataset(
        {
            name: (
                ("p_box_edge", "p_box_level"),
                np.array(p_box(draws)),
                {"units": units.get(name, "")},
            )
            for name, draws in quantities.items()
        },
        coords={"p_box_edge": ["left", "right"], "p_box_level": np.arange(1, count + 1) / count},
        attrs={"quantities": list(quantities)},
    )
