"""A surrogate in the place of a model, and the likelihood under it."""

import copy
from collections.abc import Callable, Sequence

import numpy as np

from stochupd.core.arrays import Array
from stochupd.inference.surrogate.outputs import OutputSurrogate
from stochupd.likelihoods.likelihood import Likelihood
from stochupd.models.simulator import Columns, Outputs, Simulator, window_rms

_NUMBERS_AT_ONCE = 1 << 20
_MOST_ROWS = 512


class FittedModel(Simulator):
    """Some ``columns`` of a surrogate as the ``outputs`` of ``model``. It counts no runs."""

    def __init__(
        self, model: Simulator, outputs: Outputs, surrogate: OutputSurrogate, columns: slice
    ) -> None:
        self.parameters, self.outputs = model.parameters, outputs
        self.excitation, self.inputs = model.excitation, dict(model.inputs)
        self._surrogate, self._columns = surrogate, columns
        self.block = int(np.clip(_NUMBERS_AT_ONCE // np.prod(outputs.shape), 1, _MOST_ROWS))

    def simulate(self, columns: Columns, reasons: dict[int, str]) -> Array:
        return self(np.column_stack([columns[name] for name in self.parameters]))

    def __call__(self, rows: Array, windows: int | None = None) -> Array:
        outputs = self._surrogate(rows, self._columns).reshape(len(rows), *self.outputs.shape)
        return outputs if windows is None else window_rms(outputs, windows)


class FittedLikelihood:
    """``likelihood`` with a surrogate for its models.

    Where the errors are white and normal, its cost does not depend on the number of outputs.
    """

    def __init__(
        self, likelihood: Likelihood, surrogate: OutputSurrogate, columns: Sequence[slice]
    ) -> None:
        self.surrogate, self._columns = surrogate, columns
        #: The same likelihood, whose parts run the surrogate.
        self.plain = copy.copy(likelihood)
        self.plain.parts = [
            part._replace(model=FittedModel(likelihood.model, part.misfit.modelled, surrogate, own))
            for part, own in zip(likelihood.parts, columns, strict=True)
        ]
        basis, self._quick, parts = surrogate.basis, copy.copy(likelihood), []
        for part, own in zip(likelihood.parts, columns, strict=True):
            white = part.errors.is_white_and_normal
            found = (
                part.misfit.of_scores(basis.origin[own], basis.vectors[:, own]) if white else None
            )
            parts.append(part._replace(misfit=found or part.misfit))
        self._quick.parts = parts
        self._expands = [a.misfit is b.misfit for a, b in zip(parts, likelihood.parts, strict=True)]
        blocks = (
            p.model.block for p, long in zip(self.plain.parts, self._expands, strict=True) if long
        )
        self._block = min(blocks, default=_MOST_ROWS)

    def __call__(self, rows: Array) -> Array:
        return self._in_blocks(rows, lambda block: self.surrogate.scores(self.parameters(block)))

    def flattened(self, power: float, best: Array) -> Callable[[Array], Array]:
        """ln L, with its ratio to that of the outputs at the draw ``best`` raised to ``power``.

        So the size of the errors, where it is inferred, stays as well known as it was.
        """
        scores = self.surrogate.scores(self.parameters(best[None]))

        def logs(rows: Array) -> Array:
            held = self._in_blocks(rows, lambda block: scores.repeat(len(block), axis=0))
            return power * self(rows) + (1 - power) * held

        return logs

    def _in_blocks(self, rows: Array, scores: Callable[[Array], Array]) -> Array:
        blocks = (rows[start : start + self._block] for start in range(0, len(rows), self._block))
        return np.concatenate([np.empty(0), *(self._of(one, scores(one)) for one in blocks)])

    def _of(self, rows: Array, scores: Array) -> Array:
        outputs = (
            self._shaped(number, self.surrogate.basis.outputs(scores, own)) if expands else scores
            for number, (own, expands) in enumerate(zip(self._columns, self._expands, strict=True))
        )
        return self._quick.given(rows, outputs)

    def parameters(self, rows: Array) -> Array:
        return rows[:, : len(self.plain.model.parameters)]

    def given(self, rows: Array, values: Array) -> Array:
        """ln L of ``rows``, if the flattened outputs are ``values`` ``(n, output)``."""
        outputs = (self._shaped(i, values[:, own]) for i, own in enumerate(self._columns))
        return self.plain.given(rows, outputs)

    def _shaped(self, number: int, values: Array) -> Array:
        return values.reshape(len(values), *self.plain.parts[number].misfit.modelled.shape)
