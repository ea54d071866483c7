"""``kind = "modal"``: natural frequencies and mode shapes, with the modes paired."""

import re
from typing import Any

import numpy as np
from scipy import stats

from stochupd.core.arrays import Array, Indices, Mask
from stochupd.core.errors import InputError
from stochupd.likelihoods.errors import normal_log_likelihood
from stochupd.likelihoods.experiment import Experiment
from stochupd.likelihoods.misfit import MISFITS, Misfit
from stochupd.models.simulator import Outputs

_SHAPE = re.compile(r"phi(\d+)_(.+)")


class ModalLayout:
    """Where a model's outputs hold frequencies f1, f2, ... and shapes phi{mode}_{sensor}."""

    def __init__(self, outputs: Outputs) -> None:
        self._outputs = outputs
        place = {name: index for index, name in enumerate(outputs.channels)}
        self.modes = next(n for n in range(len(place) + 1) if f"f{n + 1}" not in place)
        shapes = filter(None, map(_SHAPE.fullmatch, outputs.channels))
        self.sensors = list(dict.fromkeys(shape[2] for shape in shapes))
        numbers = range(1, self.modes + 1)
        names = [f"phi{mode}_{sensor}" for mode in numbers for sensor in self.sensors]
        if outputs.are_signals or set(place) != {*names, *(f"f{mode}" for mode in numbers)}:
            raise InputError(
                "a modal likelihood needs the outputs f1, f2, ... and, for shapes, "
                "phi{mode}_{sensor} for every mode and sensor. The model gives "
                f"{'signals of ' * outputs.are_signals}{', '.join(outputs.channels[:12])}."
            )
        self._frequencies = np.array([place[f"f{mode}"] for mode in numbers])
        self._shapes = np.array([place[name] for name in names], int).reshape(self.modes, -1)

    def outputs(self, modes: int, place: str) -> Outputs:
        """The channels of the first ``modes`` modes: their frequencies, then shape by shape."""
        if modes > self.modes:
            raise InputError(
                f"{place}: {modes} modes were measured, but the model has {self.modes}."
            )
        columns = [*self._frequencies[:modes], *self._shapes[:modes].ravel()]
        channels, units = self._outputs.channels, self._outputs.units
        return Outputs(tuple(channels[i] for i in columns), tuple(units[i] for i in columns))

    def split(self, values: Array) -> tuple[Array, Array]:
        """Frequencies ``(n, mode)`` and shapes ``(n, mode, sensor)`` of unit length."""
        shapes = values[:, self._shapes]
        # A mode that the sensors do not see stays zero, and so matches no measured shape.
        lengths = np.linalg.norm(shapes, axis=2, keepdims=True) + 1e-300
        return values[:, self._frequencies], shapes / lengths


@MISFITS.register("modal")
class ModalMisfit(Misfit):
    """The modal measure of fit, with terms f1, f2, ... and phi1, phi2, ... by measured mode.

    A frequency's error is f²/f̂² − 1 (Beck and Au). A shape's is its distance from the measured
    one at the best scale, relative to that one's length; the square of this is 1 − MAC.
    """

    relative = True

    def __init__(self, experiment: Experiment, modelled: Outputs) -> None:
        self._layout, self._measured = ModalLayout(modelled), ModalLayout(experiment.outputs)
        super().__init__(experiment, modelled)
        self._frequencies, self._shapes = self._measured.split(experiment.values)
        tests, modes, sensors = self._shapes.shape
        if (self._frequencies <= 0).any():
            raise InputError("observations: a measured frequency is not positive.")
        if sensors == 1:
            raise InputError("a shape at one sensor says nothing. Add sensors, or leave it out.")
        if sensors and not self._shapes.any(axis=2).all():
            raise InputError("observations: a measured mode shape is zero at every sensor.")
        # The free scale takes up one of a shape's errors.
        counts = {"f": tests} | ({"phi": tests * (sensors - 1)} if sensors else {})
        self.terms = tuple(f"{kind}{mode + 1}" for kind in counts for mode in range(modes))
        self.counts = np.repeat(list(counts.values()), modes).astype(float)
        self.scales, self.units = np.ones(len(self.terms)), ("1",) * len(self.terms)

    @classmethod
    def measured(cls, modelled: Outputs, modes: int | None) -> Outputs:
        layout = ModalLayout(modelled)
        return layout.outputs(modes or layout.modes, "likelihood.modes")

    def is_comparable(self) -> bool:
        modelled, measured = self._layout, self._measured
        return modelled.sensors == measured.sensors and modelled.modes >= measured.modes

    def paired(self, outputs: Array, test: int) -> tuple[Indices, Array, Array]:
        """The model's mode for each measured one, its frequency and their MAC, ``(n, mode)`` each.

        The closest pairs are made first, by 1 − MAC plus the relative gap in frequency: few
        sensors let different modes look alike. Without shapes, modes pair in their order.
        """
        frequencies, shapes = self._layout.split(outputs)
        measured, rows = self._frequencies[test], np.arange(len(outputs))
        partners = np.tile(np.arange(len(measured)), (len(outputs), 1))
        if not self._layout.sensors:
            return partners, frequencies[:, : len(measured)], np.ones(partners.shape)
        mac = np.square(self._shapes[test] @ shapes.transpose(0, 2, 1))
        # Bounded like 1 − MAC, so that a model far off in frequency still pairs by shape.
        gap = np.abs(frequencies[:, None] - measured[:, None])
        distance = np.nan_to_num(1 - mac + gap / (np.abs(frequencies[:, None]) + measured[:, None]))
        for _ in measured:
            mode, partner = np.divmod(distance.reshape(len(rows), -1).argmin(axis=1), mac.shape[2])
            partners[rows, mode] = partner
            distance[rows, mode] = distance[rows, :, partner] = np.inf
        paired_mac = np.take_along_axis(mac, partners[..., None], axis=2)[..., 0]
        return partners, np.take_along_axis(frequencies, partners, axis=1), paired_mac

    def squares(self, outputs: Array) -> Array:
        total = np.zeros((len(outputs), len(self.terms)))
        for test, measured in enumerate(self._frequencies):
            _, frequencies, mac = self.paired(outputs, test)
            squares = [np.square(np.square(frequencies / measured) - 1), np.maximum(1 - mac, 0)]
            total += np.hstack(squares)[:, : len(self.terms)]
        return total

    def log_likelihood(self, outputs: Array, deviations: Array, known: Mask) -> Array:
        """As in Beck and Au, a term with a known deviation has no normalising constant."""
        return normal_log_likelihood(self.squares(outputs), self.counts * ~known, deviations)

    def default_deviations(self) -> tuple[dict[str, Any], bool, str]:
        kinds = ["f", "phi"] if self._measured.sensors else ["f"]
        words = f"it is inferred for {' and '.join(kinds)}, log-uniform from 0.0001 to 1"
        return dict.fromkeys(kinds, stats.loguniform(1e-4, 1)), True, words

    def ranged(self, outputs: Array) -> tuple[Array, Array]:
        """The frequencies alone, since shapes have no scale."""
        return self.paired(outputs, 0)[1], self._frequencies

    def groups(self, outputs: Array) -> dict[str, dict[str, Any]]:
        """The model's modes that go with those of the first test."""
        partners, frequencies, mac = self.paired(outputs, 0)
        dimensions = ("sample", "mode")
        variables = {
            "sample": np.arange(len(mac)),
            "mode": np.arange(1, mac.shape[1] + 1),
            "model_mode": (dimensions, partners + 1),
            "frequency": (dimensions, frequencies, {"units": "Hz"}),
        }
        if self._measured.sensors:
            variables["mac"] = (dimensions, mac, {"units": "1"})
        return {"modes": variables}
