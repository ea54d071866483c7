"""``strategy = "surrogate"``: rounds of runs where the posterior needs them, and TMCMC on a fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from stochupd.core.arrays import Array, Indices, stream
from stochupd.core.errors import RunError
from stochupd.distributions.priors import Prior
from stochupd.inference.surrogate.design import far_apart, nearest_runs
from stochupd.inference.surrogate.outputs import fit_outputs
from stochupd.inference.surrogate.radial import Form, Metric, RadialFit
from stochupd.inference.tmcmc.chain import Chain
from stochupd.inference.tmcmc.posterior import Posterior, sample
from stochupd.inference.tmcmc.settings import SamplerSettings
from stochupd.likelihoods.likelihood import Likelihood
from stochupd.methods.parameters.strategies import accuracy, verdict
from stochupd.methods.parameters.strategies.fitted import FittedLikelihood
from stochupd.methods.parameters.strategies.pool import RunPool
from stochupd.methods.parameters.strategies.strategy import Answer, Task
from stochupd.methods.parameters.strategies.verdict import RoundCheck
from stochupd.runtime.context import Context
from stochupd.runtime.tempering import sample_posterior

_WHOLE_DRAWS = 1024
#: The tempered half of a round is drawn where β times the error of ln L is about this.
_TOLERATED = 2.0
#: Even a perfect surrogate gets some runs this far out, so that the posterior lies among its runs.
_WIDEST_BETA = 0.3
#: Residuals are judged once the shift is below this to the power of the share of runs that is used.
_SCOUTED = 60.0
#: Runs within this many of the prior's spreads of each other cover no more of it than one.
_CLUSTER = 0.1
#: A twin lies this far from its run, in the prior's spreads.
_TWIN_OFFSET = 1e-9


class _Fit(NamedTuple):
    likelihood: FittedLikelihood
    radial: RadialFit
    #: The runs nearest to the posterior, and the errors ``(run, output)`` when each is left out.
    near: Indices
    errors: Array


class _Stages(NamedTuple):
    """A quick TMCMC run on a surrogate: each stage's β and its particles, in random order."""

    betas: list[float]
    particles: list[Array]
    best: Array

    def at(self, beta: float) -> Array:
        return self.particles[max(int(np.searchsorted(self.betas, beta, "right")) - 1, 1)]


def _with_typical_errors(inputs: Array, draws: Array) -> Array:
    """The parameters ``inputs`` ``(n, d)``, with the error model's medians among the ``draws``."""
    medians = np.median(draws[:, inputs.shape[1] :], axis=0)
    return np.hstack([inputs, np.tile(medians, (len(inputs), 1))])


class SurrogateRounds:
    """Finds one candidate's posteriors, under one error model after another, from one pool."""

    def __init__(
        self,
        context: Context,
        pool: RunPool,
        prior: Prior,
        settings: SamplerSettings,
        batch: int | None,
    ) -> None:
        self._context, self.pool, self._prior = context, pool, prior
        self._settings, self._batch, self._size = settings, batch, len(prior.names)
        self._whole = self._focus = prior.draw(_WHOLE_DRAWS, stream(0, "whole prior"))
        self._form = Form()
        #: How much a run's twin differed from it, ``(output,)``.
        self._twin: Array | None = None

    def __call__(self, task: Task) -> Answer:
        self._begin(task)
        checks: list[RoundCheck] = []
        fit = self._fit(task, self._focus)
        stages, beta = self._stages(task, fit), 0.0
        first, room = len(self.pool), self._room(task)
        provisional = False
        while True:
            waiting = self.pool.waiting
            used = (len(self.pool) - first) / max(room, 1)
            if waiting is None or not waiting.startswith(f"{task.name}: "):
                provisional = self._gives_way(task, fit, stages, checks, used)
                done = verdict.has_converged(checks, self._size) or self._room(task) < 1
                if provisional or done or waiting is not None:
                    break
            beta = max(beta, 10 ** min(5 * used - 3, 0) * (used > 0))
            twin = self._twin is None and verdict.is_stuck(checks, used)
            rows, posterior = self._choose(task, fit, stages, beta, twin)
            if not len(rows) and waiting is None:
                break
            self._context.report(f"{task.name}: round {len(checks) + 1}", fraction=min(used, 1))
            new = self.pool.run(f"{task.name}: round {len(checks) + 1}", rows[:, : self._size])
            before, fit = fit, self._fit(task, stages.at(beta)[:, : self._size])
            check, everywhere = self._check(before, fit, stages, new, posterior)
            checks.append(check)
            beta = max(beta, min(_TOLERATED * self._size**0.5 / everywhere, 1.0))
            stages = self._stages(task, fit)
        self._focus = stages.at(_WIDEST_BETA)[:, : self._size]
        return self._answer(
            task, self._fit(task, stages.at(1)[:, : self._size]), checks, provisional
        )

    def _room(self, task: Task) -> int:
        """The rows of parameters that the budget still pays for."""
        return int((task.limit - self._context.tally.runs) // self.pool.cost)

    def _begin(self, task: Task) -> None:
        """Cover the prior, until enough runs have worked."""
        pool, size = self.pool, self._size
        wanted = min(max(3 * size, 12), max(2 * size + 1, (len(pool) + self._room(task)) // 2))
        while True:
            count = min(wanted - self._covering(), self._room(task))
            if not (pool.waiting.startswith("start") if pool.waiting else count > 0):
                break
            self._context.report(f"{task.candidate}: covering the prior")
            rows = self._prior.draw(max(count, 1), stream(self._context.seed, "start", len(pool)))
            pool.run(f"start {len(pool)}", rows)
        if (worked := int(pool.runs.worked.sum())) < size + 3:
            raise RunError(
                f"only {worked} of {len(pool)} runs worked, and a surrogate of {size} parameters "
                f"needs {size + 3}. Narrow the prior to where the model works, or raise "
                "simulation.max_runs."
            )

    def _covering(self) -> int:
        """The runs that worked within the prior. A cluster, as from a Laplace fit, counts once."""
        runs = self.pool.runs
        useful = runs.worked & np.isfinite(self._prior.log_density(runs.inputs))
        points = runs.inputs[: self.pool.inherited][useful[: self.pool.inherited]]
        points, clusters = points / self._prior.spreads / self._size**0.5, 0
        while len(points) and clusters < 3 * self._size + 12:
            points = points[np.linalg.norm(points - points[0], axis=1) > _CLUSTER]
            clusters += 1
        return clusters + int(useful[self.pool.inherited :].sum())

    def _fit(self, task: Task, focus: Array) -> _Fit:
        runs = self.pool.runs
        near = nearest_runs(runs, focus, Metric(self._whole, focus, self._form.power, 1.0))
        try:
            surrogate, radial, errors = fit_outputs(
                runs, self.pool.sizes, self._whole, focus, near, self._form
            )
        except np.linalg.LinAlgError:
            raise RunError(
                "the runs do not vary every parameter. Add others to the pool."
            ) from None
        self._form = radial.form
        likelihood = FittedLikelihood(task.likelihood, surrogate, self.pool.columns)
        return _Fit(likelihood, radial, near, errors)

    def _stages(self, task: Task, fit: _Fit) -> _Stages:
        particles = int(np.clip(20 * len(task.prior.names), 200, 400))
        settings = SamplerSettings(particles=particles, max_moves=6, refine_evidence=False)
        betas, populations = [], []
        rng = stream(self._context.seed, "round", task.name, len(self.pool))

        def watch(chains: Sequence[Chain]) -> None:
            betas.append(chains[-1].state.beta)
            populations.append(rng.permutation(chains[-1].state.particles.points))

        key = f"{task.name} {len(self.pool)}"
        found = sample(
            task.prior, fit.likelihood, settings, self._context.seed, key=key, watch=watch
        )
        heights = found.log_likelihood[0] + task.prior.log_density(found.samples[0])
        return _Stages(betas, populations, found.samples[0, heights.argmax()])

    def _choose(
        self, task: Task, fit: _Fit, stages: _Stages, beta: float, twin: bool
    ) -> tuple[Array, int]:
        """A round's rows, and how many of them, the first, are draws of the posterior."""
        size, made = self._size, self.pool.runs.inputs
        count = min(self._batch or max(4, size, len(made) // 8), max(self._room(task), 1))
        rows = [made[fit.near[:1]] + _TWIN_OFFSET * self._prior.spreads] * twin
        if twin and not np.isfinite(self._prior.log_density(rows[0])[0]):
            rows = [made[fit.near[:1]]]
        metric, count = (
            Metric(self._whole, stages.at(beta)[:, :size], self._form.power, 1),
            count - twin,
        )
        posterior = -(-count // (2 if beta > 0.1 else 4))
        wide = (count - posterior) // 2
        sources = [(1.0, posterior), (beta, count - posterior - wide), (_WIDEST_BETA * beta, wide)]
        chosen: list[Array] = []
        for temper, number in sources:
            draws, taken = stages.at(temper)[:, :size], np.vstack([made, *chosen])
            chosen.append(draws[far_apart(draws, taken, number, metric, max(2, 48 // size))])
        return np.vstack([*chosen, *rows]), len(chosen[0])

    def _check(
        self, before: _Fit, after: _Fit, stages: _Stages, new: slice, posterior: int
    ) -> tuple[RoundCheck, float]:
        """How well ``before`` foresaw the ``new`` runs, and its error of ln L over all of them."""
        runs, old, draws = self.pool.runs, before.likelihood, stages.at(1)
        inputs, values = runs.inputs[new], runs.values[new]
        offsets = np.abs((runs.inputs[: new.start] - inputs[-1]) / self._prior.spreads).max(axis=1)
        if offsets.min() < 2 * _TWIN_OFFSET:
            self._twin = values[-1] - runs.values[offsets.argmin()]
        rows = _with_typical_errors(inputs, draws)
        errors = old.surrogate(inputs[:posterior]) - values[:posterior]
        with np.errstate(invalid="ignore"):
            moved = accuracy.shifts(draws[:, : self._size], after.likelihood(draws) - old(draws))
        check = RoundCheck(
            runs=len(self.pool),
            log_error=accuracy.root_mean_square(
                accuracy.log_errors(old, rows[:posterior], values[:posterior])
            ),
            shift=accuracy.shift_by_errors(old, draws, errors),
            moved=float(moved.max()),
        )
        everywhere = np.abs(accuracy.log_errors(old, rows, values))
        return check, float(np.median(everywhere)) + 1e-300 if len(everywhere) else np.inf

    def _gives_way(
        self, task: Task, fit: _Fit, stages: _Stages, checks: list[RoundCheck], used: float
    ) -> bool:
        """Whether the residuals, once they can be told from its error, call for other errors."""
        if task.calls_for_other_errors is None or not checks:
            return False
        settled = checks[-1].shift < _SCOUTED**used
        return settled and task.calls_for_other_errors(fit.likelihood.plain, stages.best)

    def _across_prior(self, task: Task) -> Likelihood:
        form, self._form = self._form, Form()
        fit, self._form = self._fit(task, self._whole), form
        return fit.likelihood.plain

    def _answer(self, task: Task, fit: _Fit, checks: list[RoundCheck], provisional: bool) -> Answer:
        context, likelihood = self._context, fit.likelihood
        settings = self._settings
        if provisional:
            settings = replace(settings, particles=min(settings.particles, 400), chains=1)
        with context.within(f"{len(self.pool)} runs: "):
            posterior = sample_posterior(context, task.name, task.prior, likelihood, settings)
        # Left-out runs may lie far out, or beside each other. Fresh ones are the fairer test,
        # though of a fit that has since had them too, and about halved its error.
        shift = checks[-1].shift / 2 if checks and np.isfinite(checks[-1].shift) else 0.0
        if not verdict.has_converged(checks, self._size):
            shift = max(accuracy.shift_by_errors(likelihood, posterior.draws, fit.errors), shift)
        runs = self.pool.runs.take(fit.near)
        log_error = checks[-1].log_error if checks else np.inf
        if not np.isfinite(log_error):
            given = partial(likelihood.given, _with_typical_errors(runs.inputs, posterior.draws))
            left_out = given(runs.values + fit.errors) - given(runs.values)
            log_error = accuracy.root_mean_square(left_out[np.isfinite(left_out)])

        def widened(power: float) -> Posterior:
            with context.within(f"{len(self.pool)} runs, widened: "):
                flat = likelihood.flattened(power, posterior.best_draw)
                wider = sample_posterior(context, task.name, task.prior, flat, settings)
            return replace(wider, log_likelihood=np.array(list(map(likelihood, wider.samples))))

        posterior, widening = accuracy.allowing_for(
            posterior, shift, log_error, None if provisional else widened
        )
        twin = 0.0
        if self._twin is not None and np.isfinite(self._twin).all():
            twin = accuracy.shift_by_errors(likelihood, posterior.draws, self._twin[None] / 2**0.5)
        rough = np.sqrt(np.square(fit.errors).mean() / (runs.values.var(axis=0).mean() + 1e-300))
        found = verdict.Verdict(
            checks, self._size, self.pool, shift, log_error, widening, twin, rough
        )
        return Answer(
            posterior,
            likelihood.plain,
            provisional=provisional,
            converged=found.converged and posterior.complete,
            across_prior=None if provisional else self._across_prior(task),
            prefix=f"{len(self.pool)} runs: ",
            findings={"surrogate": found.figures(fit.radial.form)},
            notes=found.notes,
            warnings=found.warnings(context.tally.runs),
        )
