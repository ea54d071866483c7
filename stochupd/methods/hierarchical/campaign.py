"""``method = "hierarchical"``."""

from typing import Annotated, Literal, Self

import numpy as np
import xarray as xr
from pydantic import Field, NonNegativeFloat, model_validator

from stochupd.campaign.observations import ObservationsTable, record_readers
from stochupd.campaign.priors import constants_of, units_of
from stochupd.campaign.sampler import SamplerTable
from stochupd.campaign.tables import CampaignTables
from stochupd.core.errors import InputError, suggest
from stochupd.core.limits import MAX_PARAMETERS, MAX_SEARCHES, MAX_SEGMENTS, MAX_VARYING_PARAMETERS
from stochupd.core.table import Interval, NumberIsConstant, ParameterName, Table
from stochupd.distributions.priors import Prior
from stochupd.likelihoods.errors import ErrorModel
from stochupd.likelihoods.experiment import Experiment
from stochupd.methods.hierarchical.objective import require_grid
from stochupd.methods.hierarchical.segments import SegmentsTable, require_usable
from stochupd.methods.hierarchical.study import HierarchicalStudy
from stochupd.methods.hierarchical.synthetic import SyntheticVibration
from stochupd.methods.hierarchical.unknowns import Unknowns, middle
from stochupd.models.record import Record
from stochupd.models.simulator import Outputs, Simulator

_NOTES = 12
_TRIALS = 8
# Six parameters make 27 hyperparameters, which mix slowly in a few stages. Moves are cheap here.
_MAX_MOVES = 200
_PAPER_ALPHA = 2.0


class RangeTable(Table):
    """A range, or a plain number for a constant."""

    constant: float | None = None
    """A value that is known, and the same in all segments."""
    uniform: Interval | None = None
    """The range in which each segment's value is sought."""
    start: float | None = None
    """Where the search begins. Default: the model's nominal value, else mid-range."""
    units: str = ""
    """Shown in tables and on axes."""

    @model_validator(mode="after")
    def _range_or_constant(self) -> Self:
        self.one_of("constant", "uniform")
        lower, upper = self.uniform or (np.inf, -np.inf)
        if self.start is not None and not lower <= self.start <= upper:
            raise ValueError("start must lie within the range that uniform gives.")
        return self

    def search(self, nominal: float | None) -> tuple[float, float, float]:
        """The lower bound, the upper bound and the start."""
        assert self.uniform is not None
        lower, upper = self.uniform
        if self.start is not None:
            return lower, upper, self.start
        inside = nominal is not None and lower < nominal < upper
        return lower, upper, (nominal or 0.0) if inside else middle(lower, upper)


class HyperparametersTable(Table):
    full_posterior: bool = False
    """Sample the posterior of the mean and covariance by TMCMC, instead of approximating it
    around the MAP. Predictions then include its uncertainty."""


class PredictionErrorTable(Table):
    """The inverse-gamma distribution of a prediction's error variance. Left out, it follows the
    segments' own errors in the measured channels, and there is no error in the others."""

    alpha: float | None = Field(None, gt=1, le=1e6)
    """The shape. The error is Student-t with twice as many degrees of freedom. With beta, the
    default is 2."""
    beta: NonNegativeFloat | dict[str, NonNegativeFloat] | None = None
    """The scale, in the channel's units squared: for all channels, or for some by name. The
    variance is beta / (alpha - 1). 0 leaves the error out, as the paper does."""

    def of(self, measured: xr.DataTree, channels: tuple[str, ...]) -> ErrorModel:
        """The errors of ``channels``, given the store's group ``hyper_distribution``."""
        arrays = (measured[name].to_numpy().tolist() for name in ("error_alpha", "error_beta"))
        known = dict(zip(measured["channel"].to_numpy(), zip(*arrays, strict=True), strict=True))
        given = self.beta if isinstance(self.beta, dict) else dict.fromkeys(channels, self.beta)
        for name in set(given) - set(channels):
            raise InputError(
                f"prediction_error.beta: no channel '{name}'. {suggest(name, channels)}"
            )
        pairs = []
        for channel in channels:
            alpha, beta = known.get(channel, (_PAPER_ALPHA, 0.0))
            if (chosen := given.get(channel)) is not None:
                alpha, beta = self.alpha or _PAPER_ALPHA, chosen
            elif self.alpha is not None:
                alpha, beta = self.alpha, beta * (self.alpha - 1) / (alpha - 1)
            pairs.append((alpha, beta))
        alphas, betas = np.array(pairs).T
        return ErrorModel.student(np.sqrt(betas / alphas), 2 * alphas)


class VibrationObservations(ObservationsTable):
    """Records of excitation and response. Give one of file, values and records."""

    synthetic: SyntheticVibration | None = None
    """A record that the model makes itself, to try the method on a known answer. It is used
    where no measurement is given."""

    @model_validator(mode="after")
    def _no_idle_keys(self) -> Self:
        for key in () if self.is_measured else self.given_keys():
            raise ValueError(f"{key} is for measured records. Give their file, or remove it.")
        return self


class HierarchicalCampaign(CampaignTables):
    """Vibration records and an imperfect model: how do the parameters vary between segments?"""

    method: Literal["hierarchical"]
    """Chooses this method."""
    parameters: Annotated[
        dict[ParameterName, Annotated[RangeTable, NumberIsConstant]],
        Field(min_length=1, max_length=MAX_PARAMETERS),
    ]
    """The range of each parameter that varies between segments, and the constants."""
    initial_state: dict[ParameterName, RangeTable] = Field({}, max_length=MAX_PARAMETERS)
    """For your own model: the ranges of its arguments that hold the initial state, which is
    estimated in each segment. The built-in linear models need none."""
    observations: VibrationObservations | None = None
    """The records of excitation and response."""
    segments: SegmentsTable | None = None
    """How the records are cut. Left out, each record is one segment."""
    searches: int = Field(8, ge=0, le=MAX_SEARCHES)
    """The guard against local minima: descents from all over the ranges, made in three segments
    and in any that fits badly. 0 trusts the start, and suits slow models."""
    hyperparameters: HyperparametersTable = HyperparametersTable()
    """How the mean and covariance are estimated."""
    sampler: SamplerTable = SamplerTable()
    """For hyperparameters.full_posterior. Here max_moves is 200 by default."""
    prediction_error: PredictionErrorTable = PredictionErrorTable()
    """What predictions add to the spread that the parameters cause."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        varying = sum(one.uniform is not None for one in self.parameters.values())
        if not varying:
            raise ValueError("parameters: all are constants. Give a range, as in uniform = [1, 2].")
        if varying > MAX_VARYING_PARAMETERS:
            raise ValueError(
                f"parameters: {varying} vary, and the limit for a full covariance is "
                f"{MAX_VARYING_PARAMETERS}. Make some of them constants."
            )
        for name, one in self.initial_state.items():
            if one.uniform is None or name in self.parameters:
                raise ValueError(
                    f"initial_state.{name}: give a range here, as in uniform = [-1, 1], or a "
                    "constant in [parameters], but not both."
                )
        if self.segments is not None and not self.measured:
            raise ValueError(
                "segments: a synthetic record is cut where its parameters change. Set "
                "observations.synthetic.segments and observations.synthetic.duration instead."
            )
        return self

    def study(self) -> HierarchicalStudy:
        unbound = self.model.simulator()
        if unbound.excitation_kind is None:
            raise InputError(
                "the hierarchical method needs a model that gives time histories under an "
                "excitation. For shear_building or matrices, add a [model.response] table."
            )
        unknowns = self._unknowns(unbound)
        size = len(unknowns.prior.names)
        at_rest = dict(zip(unknowns.states, unknowns.start[size:].tolist(), strict=True))
        model = unbound.bind(unknowns.prior.names, at_rest | constants_of(self.parameters))
        notes: list[str] = []
        table = self.observations.synthetic if self.observations else None
        if self.measured or table is None:
            (model, segments), synthetic = self._measured(model, unknowns, notes), None
            require_usable(segments, len(unknowns.names))
        else:
            model = _probed(model, unknowns, table.white_noise(model, self.seed))
            segments, synthetic = table.planned(model, self.seed)
            require_usable(segments, len(unknowns.names), planned=True)
        if unbound.excitation is not None:
            model = model.excited_by(unbound.excitation)
        notes = list(dict.fromkeys(notes))[:_NOTES]
        if not unknowns.states:
            notes.append("There is no [initial_state], so the model starts each segment alike.")
        sampled = self.hyperparameters.full_posterior
        return HierarchicalStudy(
            *(model, units_of(self.parameters, model), segments, synthetic, notes),
            unknowns=unknowns,
            searches=self.searches,
            sampler=self.sampler.settings(max_moves=_MAX_MOVES) if sampled else None,
        )

    def _measured(
        self, model: Simulator, unknowns: Unknowns, notes: list[str]
    ) -> tuple[Simulator, list[Experiment]]:
        """The model under the first segment's excitation, which shows its channels, and all."""
        records, rule = record_readers(self.measured, model, notes), self.segments
        lengths = np.array([len(record.excitation.values) for record in records])
        cuts = lengths if rule is None else np.array([rule.points(one, notes) for one in records])
        if (count := np.sum(lengths // cuts)) > MAX_SEGMENTS:
            raise InputError(f"there are {count:,} segments; the limit is {MAX_SEGMENTS:,}.")
        first, name = records[0].excitation, records[0].name + " #1" * (rule is not None)
        values = np.nan_to_num(first.values[: cuts[0]])
        model = _probed(
            model, unknowns, Record(values, first.dt, f"the excitation of segment '{name}'")
        )
        wholes = [record.experiment(model.outputs) for record in records]
        if rule is None:
            return model, wholes
        return model, [
            s for one, cut in zip(wholes, cuts.tolist(), strict=True) for s in one.cut(cut)
        ]

    def prediction_error_of(self, tree: xr.DataTree, outputs: Outputs) -> ErrorModel | None:
        if not outputs.are_signals:
            return None
        return self.prediction_error.of(tree.children["hyper_distribution"], outputs.channels)

    def _unknowns(self, model: Simulator) -> Unknowns:
        nominal = model.accepted or {}
        ranges = {
            name: one.search(nominal.get(name))
            for name, one in self.parameters.items()
            if one.uniform is not None
        }
        states = {name: one.search(0.0) for name, one in self.initial_state.items()}
        if model.initial_state:
            for name in (*self.initial_state, *set(self.parameters) & set(model.initial_state)):
                raise InputError(
                    f"{name}: a linear model's initial state is estimated in each segment by "
                    "itself, without a range. Remove this entry."
                )
            states = dict.fromkeys(model.initial_state, (-np.inf, np.inf, 0.0))
        lower, upper, start = np.array([*ranges.values(), *states.values()]).T.copy()
        prior = Prior.uniform(list(ranges), lower[: len(ranges)], upper[: len(ranges)])
        return Unknowns(prior, tuple(states), np.array([lower, upper]), start)


def _probed(model: Simulator, unknowns: Unknowns, excitation: Record) -> Simulator:
    size = len(model.parameters)
    others = unknowns.search_density.quantiles(np.random.default_rng(0).random((_TRIALS, size)))
    excited = model.excited_by(excitation).probed(np.vstack([unknowns.start[:size], others]))
    require_grid(excited.outputs, excitation)
    return excited
