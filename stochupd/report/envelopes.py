"""Long signals, read a stretch at a time and reduced to what a panel can show."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from stochupd.core.arrays import Array, Mask
from stochupd.report.chart import Chart, time_label

#: About the width of a panel in pixels.
COLUMNS = 800
MOST_CHANNELS, MOST_HISTORIES = 4, 6
_VALUES_AT_ONCE = 1 << 21
_POINTS_FOR_PERIOD = 1 << 14
_CYCLES, _FEWEST_POINTS = 5, 40


@dataclass(frozen=True, eq=False)
class Envelope:
    """The least and the greatest value of some curves in each column, so that no peak is lost."""

    time: Array
    #: ``(curve, column)`` each.
    least: Array
    greatest: Array

    def line(self, axes: Axes, curve: int, *, dots: bool = False, **style: Any) -> None:
        """With ``dots``, the points are marked if they are few, or else those that stand alone."""
        least, greatest = self.least[curve], self.greatest[curve]
        falling = np.gradient(least + greatest) < 0 if len(least) > 1 else False
        ends = np.where(falling, [greatest, least], [least, greatest])
        if dots and (marked := _alone(least) | (len(least) < _FEWEST_POINTS)).any():
            style |= {"marker": ".", "markevery": np.repeat(marked, 2)}
        axes.plot(np.repeat(self.time, 2), ends.T.ravel(), **style)

    def band(self, axes: Axes, lower: int, upper: int, **style: Any) -> None:
        least, greatest = self.least[lower], self.greatest[upper]
        axes.fill_between(self.time, least, greatest, linewidth=0, **style)
        if (alone := _alone(least)).any():
            axes.vlines(self.time[alone], least[alone], greatest[alone], color=style["color"])

    @property
    def peak_time(self) -> float:
        size = np.maximum(np.abs(self.least), np.abs(self.greatest))
        return float(self.time[np.nan_to_num(size).sum(axis=0).argmax()])


def _alone(values: Array) -> Mask:
    """Which values have no neighbour, so that no line or band would show them."""
    missing = np.r_[True, np.isnan(values), True]
    return missing[:-2] & ~missing[1:-1] & missing[2:]


def envelope(
    signals: xr.DataArray, time: Array, reduce: Callable[[Array], Array] = np.asarray
) -> Envelope:
    """The envelope of the curves that ``reduce`` makes of ``signals`` ``(row, time)``."""
    rows, points = signals.shape
    width = math.ceil(points / COLUMNS)
    stretch = width * max(1, _VALUES_AT_ONCE // (rows * width))
    least, greatest = [], []
    for start in range(0, points, stretch):
        curves = reduce(signals[:, start : start + stretch].to_numpy())
        firsts = np.arange(0, curves.shape[1], width)
        least.append(np.fmin.reduceat(curves, firsts, axis=1))
        greatest.append(np.fmax.reduceat(curves, firsts, axis=1))
    firsts = np.arange(0, points, width)
    middles = (time[firsts] + time[np.minimum(firsts + width, points) - 1]) / 2
    middles[[0, -1]] = time[[0, -1]]
    return Envelope(middles, np.hstack(least), np.hstack(greatest))


def whole_and_close(times: Sequence[xr.DataArray]) -> tuple[Chart, np.ndarray]:
    """For each of the ``times``, a wide panel for the whole record and a narrow one for a part."""
    chart = Chart(0.9 + 2.2 * len(times))
    panels = chart.panels(len(times), 2, width_ratios=[2, 1], sharey="row")
    labels = [time_label(time) for time in times]
    for row in range(len(times)) if len(set(labels)) > 1 else [-1]:
        for axes in panels[row]:
            axes.set_xlabel(labels[row])
    for whole, close in panels:
        whole.margins(x=0)
        close.margins(x=0)
        close.locator_params(axis="x", nbins=4)
    return chart, panels


def close_up(whole: Axes, signal: xr.DataArray, time: Array, moment: float) -> slice:
    """The stretch to show in a close-up, which is also shaded in the panel ``whole``.

    It holds a few cycles of ``signal`` ``(time,)`` around ``moment`` (s), and at most a quarter.
    """

    def around(length: int) -> slice:
        start = max(0, min(int(np.searchsorted(time, moment)) - length // 2, len(time) - length))
        return slice(start, start + length)

    values = np.nan_to_num(signal[around(_POINTS_FOR_PERIOD)].to_numpy())
    cycles = max(1, int(np.abs(np.fft.rfft(values - values.mean())).argmax()))
    stretch = around(max(_FEWEST_POINTS, min(_CYCLES * len(values) // cycles, len(time) // 4)))
    whole.axvspan(time[stretch][0], time[stretch][-1], color="#efefef", zorder=0, linewidth=0)
    return stretch
