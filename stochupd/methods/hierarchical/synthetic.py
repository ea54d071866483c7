"""Synthetic segments: white noise through the model, with its parameters redrawn for each."""

from dataclasses import dataclass

import numpy as np

from stochupd.core.arrays import Array, Arrays, Mask, stream
from stochupd.core.errors import RunError
from stochupd.methods.hierarchical.hyper import Gaussian
from stochupd.methods.hierarchical.population import draw_parameters
from stochupd.methods.hierarchical.segments import Segment
from stochupd.models.record import Record
from stochupd.models.simulator import Simulator
from stochupd.models.structures.time_history import TimeHistory
from stochupd.models.tally import Tally, count
from stochupd.runtime.context import Context


@dataclass(frozen=True, eq=False)
class SyntheticRecord:
    """The recipe of a record. A linear model's state carries over from segment to segment."""

    #: Bound to the parameters of ``truth``.
    model: Simulator
    truth: Gaussian
    lower: Array
    upper: Array
    segments: int
    #: The first segment's excitation. The others' are like it.
    first: Record
    rms: float
    #: The RMS of the measurement noise, as a share of each channel's own.
    noise: float

    def generate(self, context: Context) -> tuple[list[Segment], Array]:
        """The segments, and the hidden parameters of each ``(segment, d)``."""
        context.report("making synthetic segments")
        made = context.step("synthetic segments", lambda: self._make(context))
        dt, points = self.first.dt, len(self.first.values)
        whole = Segment("synthetic", Record(made["excitation"], dt), made["response"])
        return whole.cut(points), made["hidden"]

    def allowed(self, rows: Array) -> Mask:
        return np.asarray(((rows >= self.lower) & (rows <= self.upper)).all(axis=1))

    def _make(self, context: Context) -> Arrays:
        seed, points = context.seed, len(self.first.values)
        hidden = draw_parameters(self.truth, self.allowed, self.segments, stream(seed, "hidden"))
        excitation = white_noise(seed, self.segments * points + 1, self.first.values[0], self.rms)
        starts = range(0, self.segments * points, points)
        if isinstance(self.model, TimeHistory):
            # One point more leads to the state at which the next segment begins.
            inputs = [excitation[start : start + points + 1] for start in starts]
            parts = self._continuously(self.model, hidden, inputs)
        else:
            inputs = [excitation[start : start + points] for start in starts]
            items = list(zip(hidden, inputs, strict=True))
            parts = context.map(self._from_rest, items, "simulate segment")
        response = np.concatenate(parts, axis=1)
        if not np.isfinite(response).all():
            raise RunError("the model failed while the synthetic segments were being made.")
        level = self.noise * np.sqrt(np.mean(np.square(response), axis=1, keepdims=True))
        response += level * stream(seed, "noise").standard_normal(response.shape)
        return {"excitation": excitation[:-1], "response": response, "hidden": hidden}

    def _from_rest(self, item: tuple[Array, Array]) -> Array:
        row, values = item
        return self.model.excited_by(Record(values, self.first.dt))(row[None])[0]

    def _continuously(self, model: TimeHistory, hidden: Array, inputs: list[Array]) -> list[Array]:
        values, parts = dict(model.constants), []
        for row, excitation in zip(hidden, inputs, strict=True):
            values |= dict(zip(model.parameters, row, strict=True))
            columns = {name: np.array([value]) for name, value in values.items()}
            excited = model.excited_by(Record(excitation, self.first.dt))
            signals, ends = excited.integrate(columns, {})
            values |= dict(zip(model.initial_state, ends[0], strict=True))
            parts.append(signals[0, :, :-1])
        count(Tally(len(parts)))
        return parts


def white_noise(seed: int, points: int, like: Array, rms: float) -> Array:
    """The first ``points`` of the synthetic excitation, each of the shape of ``like``."""
    return stream(seed, "excitation").normal(0.0, rms, (points, *np.shape(like)))
