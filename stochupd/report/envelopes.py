"""Long signals, read a stretch at a time and reduced to what a panel can show."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from stochupd.core.arrays import Array
from stochupd.report.chart import Chart

#: About the width of a panel in pixels.
COLUMNS = 800
MOST_CHANNELS = 4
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

    def line(self, axes: Axes, curve: int, **style: Any) -> None:
        least, greatest = self.least[curve], self.greatest[curve]
        falling = np.gradient(least + greatest) < 0 if len(least) > 1 else False
        ends = np.where(falling, [greatest, least], [least, greatest])
        axes.plot(np.repeat(self.time, 2), ends.T.ravel(), **style)

    def band(self, axes: Axes, lower: int, upper: int, **style: Any) -> None:
        axes.fill_between(self.time, self.least[lower], self.greatest[upper], linewidth=0, **style)

    @property
    def peak_time(self) -> float:
        size = np.maximum(np.abs(self.least), np.abs(self.greatest))
        return float(self.time[np.nan_to_num(size).sum(axis=0).argmax()])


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


def whole_and_close(rows: int) -> tuple[Chart, np.ndarray]:
    """For each channel, a wide panel for the whole record and a narrow one for a close-up."""
    chart = Chart(0.9 + 2.2 * rows)
    panels = chart.panels(rows, 2, width_ratios=[2, 1], sharey="row")
    for axes in panels[-1]:
        axes.set_xlabel("time [s]")
    for axes in panels.flat:
        axes.margins(x=0)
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
