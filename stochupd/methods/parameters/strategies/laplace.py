"""``strategy = "laplace"``: the best fit, and the posterior of the model made linear there."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from stochupd.core.arrays import Array, Indices, stream
from stochupd.core.errors import RunError
from stochupd.distributions.priors import Prior
from stochupd.distributions.transform import StandardisedPrior
from stochupd.inference.least_squares.levenberg_marquardt import TikhonovTerm, minimise
from stochupd.inference.least_squares.objective import Objective
from stochupd.inference.surrogate.outputs import Basis, OutputSurrogate
from stochupd.inference.tmcmc.posterior import Posterior
from stochupd.inference.tmcmc.settings import SamplerSettings
from stochupd.likelihoods.errors import ErrorModel, Quantity
from stochupd.likelihoods.experiment import Experiment
from stochupd.methods.parameters.strategies import accuracy
from stochupd.methods.parameters.strategies.fitted import FittedLikelihood
from stochupd.methods.parameters.strategies.pool import RunPool
from stochupd.methods.parameters.strategies.strategy import Answer, Task
from stochupd.models.simulator import Columns, Outputs, Simulator
from stochupd.runtime.context import Context
from stochupd.runtime.tempering import sample_posterior

#: The step of the differences, in the prior's deviations: large enough for rounded outputs.
_STEP = 2e-3
_ITERATIONS, _LINEARISATIONS = 12, 5
#: The model is made linear again if the posterior's peak lies further off, in its deviations.
_NEAR = 0.5
#: Near enough to Gaussian: errors of ln L below this, and no skewness above this.
_LOG_ERROR, _SKEWNESS = 0.5, 0.5


class _OutOfRuns(Exception):
    pass


class _Residuals(Simulator):
    """The errors of all experiments as one run's outputs ``(term, value)``, padded with NaN."""

    block = 1 << 20

    def __init__(self, owner: "LaplaceFit", task: Task) -> None:
        self._owner, self._task = owner, task
        parts = task.likelihood.parts
        self.template = self._padded(
            [np.where(p.misfit.has_errors, 0.0, np.nan)[None] for p in parts]
        )
        names = tuple(map(str, range(self.template.shape[1])))
        self.outputs = Outputs(names, ("",) * len(names), self.template.shape[2])

    @staticmethod
    def _padded(errors: list[Array]) -> Array:
        flat = [one.swapaxes(1, 2).reshape(len(one), one.shape[2], -1) for one in errors]
        longest = max(one.shape[2] for one in flat)
        widths = [((0, 0), (0, 0), (0, longest - one.shape[2])) for one in flat]
        pairs = zip(flat, widths, strict=True)
        return np.hstack([np.pad(one, width, constant_values=np.nan) for one, width in pairs])

    def simulate(self, columns: Columns, reasons: dict[int, str]) -> Array:
        raise NotImplementedError

    def __call__(self, rows: Array, windows: int | None = None) -> Array:
        values, parts = self._owner.values(self._task, rows), self._task.likelihood.parts
        errors = [
            part.misfit.errors(values[:, own].reshape(len(rows), *part.misfit.modelled.shape))
            for part, own in zip(parts, self._owner.pool.columns, strict=True)
        ]
        return np.where(np.isnan(self.template), 0.0, self._padded(errors))


class _Search(Objective):
    """The misfit of white errors, in the standardised coordinates of the prior."""

    def __init__(self, owner: "LaplaceFit", task: Task) -> None:
        model, space, parts = _Residuals(owner, task), owner.space, task.likelihood.parts
        deviations = [one for part in parts for one in part.errors.deviations]
        firsts = np.cumsum([0, *(len(part.errors.deviations) for part in parts)])
        errors = ErrorModel(
            [Quantity(one.value if isinstance(one.value, float) else None) for one in deviations],
            np.concatenate([p.errors.groups + n for p, n in zip(parts, firsts, strict=False)]),
            np.concatenate([part.errors.factors for part in parts]),
        )
        zeros = Experiment("errors", model.outputs, 0 * model.template)
        super().__init__(model, [zeros], errors, np.array([space.lower, space.upper]))
        self.box, self.floor, self._space = (
            self.limits + np.array([[_STEP], [-_STEP]]),
            1e-100,
            space,
        )

    def parameters(self, points: Array) -> Array:
        return self._space.parameters(points)

    def increments(self, point: Array) -> Array:
        return np.full(len(point), _STEP)


@dataclass(frozen=True, eq=False)
class _Offsets:
    """The scores of a linear fit: a point's coordinates less those of its ``centre``."""

    space: StandardisedPrior
    centre: Array

    def __call__(self, inputs: Array) -> Array:
        return self.space.coordinates(inputs) - self.centre


class LaplaceFit:
    """Finds one candidate's posteriors, under one error model after another, from one pool."""

    def __init__(
        self, context: Context, pool: RunPool, prior: Prior, settings: SamplerSettings
    ) -> None:
        self._context, self.pool, self._prior, self._settings = context, pool, prior, settings
        self.space, self._size = StandardisedPrior(prior), len(prior.names)
        self._checks = max(4, min(self._size, 12))
        self._linear: OutputSurrogate | None = None
        self._centre = self.space.coordinates(prior.medians[None])[0]
        #: The rows that the search must leave, for one linearisation and its check.
        self._reserve, self._prefix = 0, ""

    def values(self, task: Task, rows: Array) -> Array:
        """The flattened outputs of ``rows``, which are run unless the pool has them."""
        pool, admitted = self.pool, np.isfinite(self._prior.log_density(rows))
        while (missing := admitted & (self._places(rows) < 0)).any():
            room = (task.limit - self._context.tally.runs) // pool.cost
            if pool.waiting is None and missing.sum() > room - self._reserve:
                raise _OutOfRuns
            pool.run(f"{task.name}: from {len(pool)}", rows[missing])
        return np.where(admitted[:, None], pool.runs.values[self._places(rows)], np.nan)

    def _places(self, rows: Array) -> Indices:
        if not len(self.pool):
            return np.full(len(rows), -1)
        points, made = self.space.coordinates(rows), self.space.coordinates(self.pool.runs.inputs)
        gaps = np.array([np.abs(made - point).max(axis=1) for point in points])
        return np.where(gaps.min(axis=1) < 1e-4 * _STEP, gaps.argmin(axis=1), -1)

    def __call__(self, task: Task) -> Answer:
        if self._linear is None:
            self._search(task)
        arrived, self._reserve = False, self._checks
        for _ in range(_LINEARISATIONS):
            likelihood, posterior = self._sample(task)
            peak, away = self._peak(task, likelihood, posterior)
            if arrived := away < _NEAR:
                break
            try:
                self._linearise(task, peak)
            except _OutOfRuns:
                break
        else:
            likelihood, posterior = self._sample(task)
        follows = task.calls_for_other_errors
        if follows is not None and follows(likelihood.plain, posterior.best_draw):
            return Answer(posterior, likelihood.plain, provisional=True, prefix=self._prefix)
        return self._judged(task, likelihood, posterior, arrived)

    def _search(self, task: Task) -> None:
        search, self._reserve = _Search(self, task), self._checks + self._size + 1
        # The prior as a normal distribution. The linear model's posterior then has the true one.
        pull = TikhonovTerm(self._centre, np.eye(self._size))
        self._context.report(f"{task.candidate}: searching for the best fit")
        try:
            point = minimise(
                search,
                self._centre,
                tolerance=0.05,
                iterations=_ITERATIONS,
                radius=1,
                tikhonov=pull,
            ).point
        except _OutOfRuns:
            points = self.space.coordinates(self.pool.runs.inputs)
            heights = search.value(search.sums(search.residuals(points)))
            point = points[np.nan_to_num(heights, nan=np.inf).argmin()]
        self._reserve = 0
        try:
            self._linearise(task, point)
        except _OutOfRuns:
            raise RunError("simulation.max_runs was used up before a fit. Raise it.") from None

    def _linearise(self, task: Task, point: Array) -> None:
        space = self.space
        point = np.clip(point, space.lower + _STEP, space.upper - _STEP)
        steps = np.full(self._size, _STEP)
        steps[~np.isfinite(self._prior.log_density(space.parameters(point + np.diag(steps))))] *= -1
        values = self.values(task, space.parameters(np.vstack([point, point + np.diag(steps)])))
        if np.isfinite(values).all():
            basis = Basis(values[0], (values[1:] - values[0]) / steps[:, None])
            self._linear, self._centre = OutputSurrogate(basis, _Offsets(space, point)), point
        elif self._linear is None:
            raise RunError(
                "the model fails at the best fit that was found, or right beside it. Use "
                'simulation.strategy = "surrogate", which avoids such regions.'
            )

    def _sample(self, task: Task) -> tuple[FittedLikelihood, Posterior]:
        assert self._linear is not None
        likelihood = FittedLikelihood(task.likelihood, self._linear, self.pool.columns)
        self._prefix = f"{len(self.pool)} runs: "
        with self._context.within(self._prefix):
            found = sample_posterior(
                self._context, task.name, task.prior, likelihood, self._settings
            )
        return likelihood, found

    def _peak(
        self, task: Task, likelihood: FittedLikelihood, posterior: Posterior
    ) -> tuple[Array, float]:
        """The posterior's mean, and the most that a parameter of the centre lies off it."""
        points = self.space.coordinates(posterior.draws[:, : self._size])
        mean = points.mean(axis=0)
        return mean, float(np.abs((mean - self._centre) / points.std(axis=0)).max())

    def _judged(
        self, task: Task, likelihood: FittedLikelihood, posterior: Posterior, arrived: bool
    ) -> Answer:
        """With true runs at draws of the posterior, which show if the model is linear enough."""
        draws, names, self._reserve = posterior.draws, self._prior.names, 0
        rows = stream(self._context.seed, "laplace check").permutation(draws)[: self._checks]
        try:
            errors = accuracy.log_errors(likelihood, rows, self.values(task, rows[:, : self._size]))
        except _OutOfRuns:
            errors = np.empty(0)
        log_error = accuracy.root_mean_square(errors) if 2 * len(errors) > len(rows) else np.inf
        parameters = draws[:, : self._size]
        skewness = np.abs(stats.skew(self.space.coordinates(parameters)))
        linear, skewed = log_error < _LOG_ERROR, np.array(names)[skewness > _SKEWNESS].tolist()
        advice = 'Use simulation.strategy = "surrogate", with this store as simulation.pool.'
        warnings = []
        if not arrived or not np.isfinite(log_error):
            warnings.append(
                f"The search for the best fit did not settle, or could not be checked, in "
                f"{self._context.tally.runs:,} runs. Raise simulation.max_runs, or: {advice}"
            )
        elif not linear:
            warnings.append(
                f"The posterior is too far from Gaussian: at {len(errors)} of its draws, the "
                f"linear model misses the log-likelihood by {log_error:.2g}. {advice}"
            )
        notes = [
            "The posterior, the influences and the predictive groups are those of the model made "
            "linear at its best fit, which shows no other mode. "
            f"At {len(errors)} of its draws, true runs differ by {log_error:.2g} in the "
            "log-likelihood."
        ]
        if skewed:
            notes.append(
                f"The posterior of {', '.join(skewed)} is skewed, so use its quantiles, and not "
                "the covariance alone."
            )
        if posterior.log_evidence_error is not None and np.isfinite(log_error):
            error = float(np.hypot(posterior.log_evidence_error, log_error))
            posterior = replace(posterior, log_evidence_error=error)
        figures = {
            "best_fit": dict(zip(names, self.space.parameters(self._centre).tolist(), strict=True)),
            "covariance": np.atleast_2d(np.cov(parameters.T)).tolist(),
            "log_likelihood_error": log_error if np.isfinite(log_error) else None,
            "gaussian": bool(linear and not skewed),
        }
        converged = bool(arrived and linear and posterior.complete)
        return Answer(
            posterior,
            likelihood.plain,
            converged=converged,
            prefix=self._prefix,
            findings={"laplace": figures},
            notes=notes,
            warnings=warnings,
        )
