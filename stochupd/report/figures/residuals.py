"""What the best fit leaves: residuals along each history, and their autocorrelation."""

import math
from collections import defaultdict

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.io.store.view import StoreView
from stochupd.report.chart import (
    ON_REQUEST,
    Chart,
    Names,
    Style,
    count_along,
    label,
    omission,
    tidy,
    time_label,
)
from stochupd.report.colours import OBSERVED, PRIOR, UPDATED
from stochupd.report.envelopes import MOST_HISTORIES, envelope
from stochupd.report.figures import figure
from stochupd.report.series import Series, first_of, named, series_in

_MOST_OUTPUTS, _OUTPUTS_IN_ROW = 9, 3
_MOST_TESTS = 20
_FEWEST_LAGS = 30
#: Half the width of a normal 95 % interval, in standard deviations.
_NINETY_FIVE = 1.96


@figure("Residuals", order=87, when=lambda store: bool(store.suffixes("best_fit")))
def residuals(store: StoreView, *, experiments: Names = None, channels: Names = None) -> Chart:
    """The best fit's residuals: along each history with their autocorrelation, or test by test."""
    series = named(series_in(store, "best_fit", "residual"), experiments, channels)
    if not series:
        raise InputError(
            f"{store.path.name} holds no residuals. They come from a finished run that fits "
            "measured values one by one."
        )
    histories = [one for one in series if one.points > 1]
    histories, cut = first_of(histories, MOST_HISTORIES, experiments, channels, kind="histories")
    by_output = defaultdict(list)
    for one in (one for one in series if one.points == 1):
        by_output[one.channel].append(one)
    numbers = list(by_output.values())[: _MOST_OUTPUTS * (1 if channels is None else ON_REQUEST)]
    rows = len(histories) + math.ceil(len(numbers) / _OUTPUTS_IN_ROW)
    chart = Chart(0.9 + 2.2 * rows)
    places, most_tests = chart.add_gridspec(rows, _OUTPUTS_IN_ROW), 0
    for row, one in enumerate(histories):
        along, lagged = (tidy(chart.add_subplot(places[row, at]), 5) for at in (slice(2), 2))
        errors = one.read(store, "best_fit", "residual")
        most_tests, errors = max(most_tests, len(errors)), errors[:_MOST_TESTS].load()
        _along(along, errors, one, store.tree["best_fit" + one.suffix].attrs.get("by_row", False))
        one.name_panel(along, store, "best_fit")
        _autocorrelation(lagged, errors.to_numpy())
    for index, members in enumerate(numbers):
        row, column = divmod(index, _OUTPUTS_IN_ROW)
        place = places[len(histories) + row, column if len(numbers) > 1 else slice(None)]
        _by_test(tidy(chart.add_subplot(place), 5), store, members)
    caption = "Each measured value less the best fit's."
    if histories:
        caption += (
            " Right of each history: the autocorrelation of these residuals, which for "
            "independent errors stays within the grey band at about 95 % of the lags."
        )
    if any(len(members) > 1 for members in numbers):
        caption += (
            " The tests of single numbers are counted through all experiments that have them."
        )
    return chart.finish(
        f"{caption} {_error_model(store)}",
        cut,
        omission(len(numbers), len(by_output), "single numbers"),
        omission(_MOST_TESTS, most_tests, "tests of a history"),
    )


def _along(axes: Axes, errors: xr.DataArray, series: Series, by_row: bool) -> None:
    time = errors["time"].to_numpy()
    if by_row:
        _dots(axes, np.tile(np.arange(len(time)) + 1, len(errors)), errors.to_numpy().ravel())
        count_along(axes, "row")
    else:
        reduced = envelope(errors, time)
        for test in range(len(errors)):
            reduced.line(axes, test, dots=True, color=OBSERVED, linewidth=0.8, rasterized=test > 0)
        axes.set_xlabel(time_label(errors["time"]))
        axes.margins(x=0.01)
    _residual_axis(axes, series)


def _autocorrelation(axes: Axes, errors: Array) -> None:
    """Of ``errors`` ``(test, point)``, up to a few times the lag at which it has died away."""
    from stochupd.likelihoods.residuals import autocorrelation  # It loads Numba.

    rho = autocorrelation(errors, max(errors.shape[1] // 3, 1))
    limit = _NINETY_FIVE / math.sqrt(max(np.isfinite(errors).sum(), 1))
    rho = rho[: max(5 * int(np.argmax(np.append(rho, 0) < limit)), _FEWEST_LAGS) + 1]
    band: Style = {"color": PRIOR, "alpha": 0.4, "linewidth": 0}
    axes.axhspan(-limit, limit, label="white noise, 95 %", **band)
    marker = "." if len(rho) <= _FEWEST_LAGS + 1 else ""
    axes.plot(rho, color=UPDATED, linewidth=1, marker=marker, markersize=4)
    axes.set(ylabel="autocorrelation", ylim=(min(-0.3, rho.min() - 0.1, -1.1 * limit), 1.08))
    count_along(axes, "lag [points]", 4)


def _by_test(axes: Axes, store: StoreView, members: list[Series]) -> None:
    errors = np.concatenate([one.read(store, "best_fit", "residual")[:, 0] for one in members])
    _dots(axes, np.arange(len(errors)) + 1.0, errors)
    count_along(axes, "test", 4)
    axes.set_xlim(0.5 - 0.02 * len(errors), 0.5 + 1.02 * len(errors))
    _residual_axis(axes, members[0])


def _dots(axes: Axes, places: Array, errors: Array) -> None:
    size = 5 if len(errors) < 300 else 1.5
    axes.plot(places, errors, "o", color=OBSERVED, markersize=size, mew=0, rasterized=True)


def _residual_axis(axes: Axes, series: Series) -> None:
    axes.axhline(0, color=PRIOR, linewidth=0.8, zorder=0)
    axes.set_ylabel(label(f"residual of {series.channel}", series.units, 20))


def _error_model(store: StoreView) -> str:
    if not (errors := store.summary.get("errors")):
        return "The notes and warnings say how the errors were taken."
    campaign = store.tree.attrs.get("campaign", {})
    tables = [campaign, campaign.get("observations") or {}, *(campaign.get("experiments") or ())]
    likelihoods = [table.get("likelihood") or {} for table in tables]
    words = ["correlated along a history"] * (errors["correlation"] == "inferred")
    words += ["worth fewer independent ones"] * (errors["correlation"] == "discounted")
    words += ["having the given covariance"] * any(one.get("covariance") for one in likelihoods)
    tails = "Student's tails" if errors["tails"] == "student" else "normal tails"
    own = " Experiments with a likelihood of their own may differ." * any(likelihoods[2:])
    return f"The errors were taken as {' or '.join(words) or 'independent'}, with {tails}.{own}"
