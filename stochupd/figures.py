"""The report's figures, as Matplotlib figures to change, save or show.

Each function takes a result of ``stochupd.run`` or ``stochupd.open``, and reads its store alone.
Where there are too many quantities, parameters or channels, the figure shows the first and says
so; name the ones that you want. No figure is registered with pyplot, so none needs closing.
"""

import xarray as xr
from matplotlib.figure import Figure

from stochupd.commands.result import Result
from stochupd.io.store.view import StoreView
from stochupd.report.chart import Names
from stochupd.report.figures import densities as _densities
from stochupd.report.figures import manifold as _manifold
from stochupd.report.figures import outputs as _outputs
from stochupd.report.figures import posterior as _posterior
from stochupd.report.figures import prediction as _prediction
from stochupd.report.figures import sampler as _sampler
from stochupd.report.figures import segments as _segments
from stochupd.report.figures import signals as _signals

__all__ = [
    "densities",
    "evidences",
    "hysteresis",
    "manifold",
    "marginals",
    "outputs",
    "p_boxes",
    "pairs",
    "prediction",
    "segment_fits",
    "segments",
    "signals",
    "stages",
    "windows",
]


def __dir__() -> list[str]:
    return __all__


def _source(result: Result) -> StoreView:
    if not isinstance(result, Result):
        raise TypeError(
            f"a figure takes a Result, not {type(result).__name__}. Use stochupd.open(STORE)."
        )
    return StoreView(result.path, result.tree, result.summary())


def marginals(result: Result, *, quantities: Names = None) -> Figure:
    """A histogram of each inferred quantity's draws."""
    return _posterior.marginals(_source(result), quantities)


def pairs(result: Result, *, quantities: Names = None) -> Figure:
    """The posterior's draws, for each pair of quantities."""
    return _posterior.pairs(_source(result), quantities)


def p_boxes(result: Result, *, quantities: Names = None) -> Figure:
    """The envelope of the distribution functions of several chains."""
    return _posterior.p_boxes(_source(result), quantities)


def stages(result: Result) -> Figure:
    """β and the acceptance rate in each stage of the sampler, also while it runs."""
    return _sampler.stages(_source(result))


def evidences(result: Result) -> Figure:
    """The candidates' log evidences, with two standard errors on either side."""
    return _sampler.evidences(_source(result))


def densities(result: Result, *, parameters: Names = None) -> Figure:
    """Each parameter's calibrated density, with its band from 5 % to 95 %."""
    return _densities.densities(_source(result), parameters)


def outputs(result: Result, *, channels: Names = None) -> Figure:
    """Observed scalar outputs against the model's, before and after updating."""
    return _outputs.outputs(_source(result), channels)


def signals(result: Result, *, channels: Names = None) -> Figure:
    """Observed signals against the band of the updated model's."""
    return _signals.signals(_source(result), channels)


def windows(result: Result, *, channels: Names = None) -> Figure:
    """Each window's root mean square and Bhattacharyya distance, before and after updating."""
    return _signals.windows(_source(result), channels)


def hysteresis(result: Result) -> Figure:
    """The bridge pier's force–displacement loops, at the mean of the calibrated parameters."""
    return _signals.hysteresis(_source(result))


def segments(result: Result, *, parameters: Names = None) -> Figure:
    """Each segment's estimate, under the hyper-distribution."""
    return _segments.segments(_source(result), parameters)


def segment_fits(result: Result, *, channels: Names = None) -> Figure:
    """The measured and the fitted response of the best and the worst segment."""
    return _segments.segment_fits(_source(result), channels)


def prediction(
    result: Result | xr.Dataset, *, group: str | None = None, channels: Names = None
) -> Figure:
    """A prediction's bands, or for scalars their distributions.

    Give what ``Result.predict`` returned, or a result and, if it holds several, the ``group``.
    """
    if isinstance(result, xr.Dataset):
        return _prediction.predicted(result, channels)
    return _prediction.prediction(_source(result), group, channels)


def manifold(result: Result, *, parameters: Names = None) -> Figure:
    """The manifold's points, coloured by weight, for each pair of parameters."""
    return _manifold.manifold(_source(result), parameters)
