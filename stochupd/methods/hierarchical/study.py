"""Algorithm 1: fit each segment, then the Gaussian that their parameters are drawn from."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from stochupd.core.arrays import Array, Arrays, stream
from stochupd.core.errors import InputError
from stochupd.core.wording import first_few
from stochupd.inference.tmcmc.settings import SamplerSettings
from stochupd.io.store.datasets import draws_dataset
from stochupd.likelihoods.prediction_error import PredictionError
from stochupd.methods.hierarchical import groups
from stochupd.methods.hierarchical.fitting import CANDIDATES, SCOUTS, fit_segments
from stochupd.methods.hierarchical.hyper import Gaussian, SegmentEstimates
from stochupd.methods.hierarchical.hyper_posterior import (
    GuidedTarget,
    approximate_draws,
    from_quantities,
    quantities,
)
from stochupd.methods.hierarchical.laplace import POOR_FIT
from stochupd.methods.hierarchical.misfit import misfit_of
from stochupd.methods.hierarchical.population import draw_parameters
from stochupd.methods.hierarchical.segments import Segment
from stochupd.methods.hierarchical.synthetic import SyntheticRecord
from stochupd.methods.hierarchical.unknowns import Unknowns
from stochupd.models.simulator import Simulator
from stochupd.models.structures.time_history import TimeHistory
from stochupd.runtime.context import Context
from stochupd.runtime.estimates import posterior_estimates
from stochupd.runtime.study import Forecast
from stochupd.runtime.tempering import sample_posterior, write_posterior

_DRAWS = 4000
_EXAMPLES = 6
_NAMES_SHOWN = 10
_LIKELIHOOD_BLOCK = 250
_FEW_SEGMENTS = 10
# What a descent typically takes, for the forecast.
_STEPS_PER_DESCENT = 30


@dataclass(frozen=True, eq=False)
class HierarchicalStudy:
    #: Bound to the parameters, from the default initial state: what ``predict`` runs.
    model: Simulator
    unknowns: Unknowns
    units: dict[str, str]
    data: list[Segment] | SyntheticRecord
    searches: int
    #: None leaves the hyperparameters' posterior to the approximation.
    sampler: SamplerSettings | None
    notes: list[str]

    def forecast(self) -> Forecast:
        size, parameters = len(self.unknowns.names), len(self.unknowns.parameters)
        if isinstance(self.data, SyntheticRecord):
            segments, points = self.data.segments, self.data.segments * len(self.data.first.values)
        else:
            segments, points = len(self.data), sum(segment.points for segment in self.data)
        exact = isinstance(self.model, TimeHistory)
        descent = _STEPS_PER_DESCENT * (2 if exact else 2 * size + 2)
        hessian = 2 * parameters if exact else size * (size + 5)
        search = descent + CANDIDATES * (1 + size - parameters)
        runs = segments * (descent + hessian) + min(SCOUTS, segments) * self.searches * search
        # A sensitivity costs about a run for each unknown; the timing sees plain runs only.
        seconds = 2e-9 * runs * points / segments * size**2 if exact else 0.0
        if self.sampler is not None:
            seconds += (
                1e-6 * self.sampler.particles * self.sampler.chains * segments * parameters**3
            )
        values = points * (len(self.model.outputs.channels) + 1)
        return Forecast(
            self.unknowns.start[:parameters],
            runs,
            seconds + 2.0,
            8 * (values + segments * size**2 + _DRAWS * parameters * (parameters + 3) // 2),
            [*self.notes, f"{segments} segments, each with {size} unknowns."],
        )

    def run(self, context: Context) -> dict[str, Any]:
        store, unknowns, outputs = context.store, self.unknowns, self.model.outputs
        for note in self.notes:
            context.note(note)
        if isinstance(self.data, SyntheticRecord):
            segments, hidden = self.data.generate(context)
        else:
            segments = self.data
        store.write_group("observed_data", groups.observed_dataset(segments, outputs))
        constants = {k: v for k, v in self.model.constants.items() if k not in unknowns.states}
        model = self.model.bind(unknowns.names, constants)
        fits = fit_segments(context, model, unknowns, segments, self.searches)
        by_segment = groups.segments_dataset(segments, fits, unknowns, self.units, outputs)
        store.write_group("segments", by_segment)
        self._write_examples(context, model, segments, fits)
        used = fits["fault"] == ""
        _report_faults(context, segments, fits)

        context.report("estimating the hyperparameters")
        size = len(unknowns.parameters)
        estimates = SegmentEstimates(fits["point"][used, :size], fits["covariance"][used])
        best = estimates.most_probable()
        self._judge(context, estimates, best)
        error = PredictionError.matching(fits["error_sd"][used] ** 2)
        start = estimates.explicit_start()
        hyper = groups.hyper_dataset(best, start, error, unknowns, self.units, outputs)
        store.write_group("hyper_distribution", hyper)
        by_segment = groups.with_shrunken(by_segment, estimates.shrunken(best))
        findings = self._write_posterior(context, estimates, best)
        if isinstance(self.data, SyntheticRecord):
            figures, hidden = _revealed(self.data, hidden, unknowns.parameters)
            findings |= figures
            by_segment["hidden"] = (("segment", "parameter"), hidden)
        store.write_group("segments", by_segment)
        left_out = {segments[i].name: str(fits["fault"][i]) for i in np.flatnonzero(~used)}
        return findings | {"segments": len(segments), "segments_left_out": left_out}

    def parameter_draws(
        self, tree: xr.DataTree, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Eq. 31: at the MAP, or over the hyperparameters' posterior where that was sampled."""
        if self.sampler is None:
            best = tree["hyper_distribution"]
            hyper = Gaussian(best["mean"].to_numpy(), best["covariance"].to_numpy())
        else:
            hyper = from_quantities(self.unknowns.parameters, tree["posterior"].to_dataset())
        rows = draw_parameters(hyper, self.unknowns.holds, count, rng, evenly=True)
        return rows, np.full(count, 1 / count)

    def _write_examples(
        self, context: Context, model: Simulator, segments: list[Segment], fits: Arrays
    ) -> None:
        shown = groups.examples(fits, _EXAMPLES)

        def simulate() -> Arrays:
            misfits = {i: misfit_of(model, self.unknowns, segments[i]) for i in shown}
            return {str(i): one.signals(fits["point"][[i]])[0] for i, one in misfits.items()}

        if len(shown):
            fitted = list(context.step("examples", simulate).values())
            dataset = groups.fits_dataset([segments[i] for i in shown], fitted, model.outputs)
            context.store.write_group("segment_fits", dataset)

    def _judge(self, context: Context, estimates: SegmentEstimates, best: Gaussian) -> None:
        segments, size = estimates.points.shape
        if segments <= size:
            context.warn(
                f"{segments} segments cannot show how {size} parameters vary together: the "
                "covariance is singular, and its correlations mean little. Use more segments."
            )
        elif segments < _FEW_SEGMENTS:
            context.warn(
                f"With only {segments} segments the deviations are rough, and their most probable "
                "values tend to be too small."
            )
        variances = np.diag(best.covariance)
        steady = variances < np.median(np.diagonal(estimates.covariances, 0, 1, 2), axis=0) / 4
        if steady.any():
            names = ", ".join(np.array(self.unknowns.parameters)[steady])
            context.note(
                f"{names}: the segments differ by little more than their own uncertainty, so "
                "there may be no real variation."
            )

    def _write_posterior(
        self, context: Context, estimates: SegmentEstimates, best: Gaussian
    ) -> dict[str, Any]:
        names = self.unknowns.parameters
        units = {f"{name}_{kind}": self.units[name] for name in names for kind in ("mean", "sd")}
        findings: dict[str, Any] = {}
        if self.sampler is None:
            rng = stream(context.seed, "hyperparameters")
            draws = quantities(
                names, approximate_draws(estimates, best, self.unknowns, _DRAWS, rng)
            )
            context.store.write_group("posterior", draws_dataset(draws, units))
            context.note(
                "The most probable values are the MAP; the other figures are approximate. "
                "hyperparameters.full_posterior = true samples them."
            )
        else:
            target = GuidedTarget.around(best, estimates, self.unknowns)
            posterior = sample_posterior(
                context, "hyperparameters", target.guide, target, self.sampler, _LIKELIHOOD_BLOCK
            )
            for warning in posterior.warnings:
                context.warn(warning)
            chains, _, size = posterior.samples.shape
            rows = posterior.samples.reshape(-1, size)
            draws = quantities(names, target.likelihood.gaussians(rows))
            draws = {name: values.reshape(chains, -1) for name, values in draws.items()}
            findings = write_posterior(context, posterior, draws, units)
            # What the sampler took for the likelihood was divided by the guide.
            statistics = context.store.read_group("sample_stats").load()
            statistics["log_likelihood"][:] = target.likelihood(rows).reshape(chains, -1)
            context.store.write_group("sample_stats", statistics)
            # Eq. 21 leaves out how well the segments are fitted, so this would misrank models.
            findings |= {"log_evidence": None, "log_evidence_error": None}
        findings["estimates"] = posterior_estimates(draws_dataset(draws))
        for name, value in quantities(names, best).items():
            findings["estimates"][name]["mpv"] = float(value)
        return findings


def _revealed(
    record: SyntheticRecord, hidden: Array, names: tuple[str, ...]
) -> tuple[dict[str, Any], Array]:
    """The summary's ``truth`` and ``hidden_draws``, and the hidden values of ``names``."""
    picks = [record.model.parameters.index(name) for name in names]
    hidden = hidden[:, picks]
    truth = Gaussian(record.truth.mean[picks], record.truth.covariance[np.ix_(picks, picks)])
    # The offset makes the deviation of a constant exactly zero.
    own = Gaussian(hidden.mean(axis=0), np.atleast_2d(np.cov(hidden - hidden[0], rowvar=False)))
    return {"truth": quantities(names, truth), "hidden_draws": quantities(names, own)}, hidden


def _report_faults(context: Context, segments: list[Segment], fits: Arrays) -> None:
    """Name the segments that are left out, and stop if fewer than two remain."""
    by_fault = defaultdict(list)
    for segment, fault in zip(segments, fits["fault"], strict=True):
        by_fault[str(fault)].append(segment.name)
    used = by_fault.pop("", [])
    reports = [f"{_listed(names)} ({fault})" for fault, names in by_fault.items()]
    if len(used) < 2:
        raise InputError(
            f"{len(used)} of the {len(segments)} segments can be used, and two are needed. "
            f"Left out: {'; '.join(reports[:_NAMES_SHOWN])}. Check the units and the ranges, make "
            "the segments longer, or make a constant of a parameter that the data do not determine."
        )
    if reports:
        bounded = any(fault.startswith("at a bound") for fault in by_fault)
        advice = " Leaving out those at a bound narrows the result: widen the range." * bounded
        context.warn(
            f"{len(segments) - len(used)} of the {len(segments)} segments were left out: "
            f"{'; '.join(reports[:_NAMES_SHOWN])}. The group segments lists every fault.{advice}"
        )
    shares = fits["error_share"].max(axis=1)
    context.note(
        f"{len(used)} segments were used. Their fits leave errors of "
        f"{np.median(shares[fits['fault'] == '']):.1%} of the signal (median RMS)."
    )
    if (poor := np.flatnonzero((fits["fault"] == "") & (shares > POOR_FIT))).size:
        context.warn(
            f"The errors exceed {POOR_FIT:.0%} of the signal in "
            f"{_listed([segments[index].name for index in poor])}. Check the units, the sign and "
            "kind of each channel, and the ranges."
        )


def _listed(names: list[str]) -> str:
    return first_few([f"'{name}'" for name in names[:_NAMES_SHOWN]], len(names))
