"""What each experiment measured, channel by channel, and the choice of what a figure shows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from stochupd.core.arrays import Indices
from stochupd.io.store.view import StoreView, texts
from stochupd.report.chart import ON_REQUEST, Names, label, omission, pick


class Series(NamedTuple):
    """One channel of one experiment: a history, or a single number if it has one point."""

    #: What the names of the experiment's groups end in: "", "_2", ...
    suffix: str
    experiment: str
    channel: str
    units: str
    points: int

    def read(self, store: StoreView, group: str, variable: str = "") -> xr.DataArray:
        """``([sample,] time)``, lazily and without padding. By default, the group's outputs."""
        values = _variable(store, group + self.suffix, variable).sel(channel=self.channel)
        if "time" not in values.dims:
            return values.expand_dims("time", -1)
        return values.isel(time=slice(self.points))

    def name_panel(self, axes: Axes, store: StoreView, group: str) -> None:
        """Say whose panel it is, if the store has several experiments."""
        if max(len(store.suffixes(one)) for one in ("observed_data", group)) > 1:
            axes.set_title(label(self.experiment, width=30), loc="left", fontsize="medium")


def _variable(store: StoreView, group: str, variable: str) -> xr.DataArray:
    stored = store.dataset(group)
    return stored[variable or ("signals" if "signals" in stored else "outputs")]


def lengths(values: xr.DataArray) -> Indices:
    """Each channel's points in ``values`` ``(sample, channel[, time])``, less its padding."""
    if "time" not in values.dims:
        return np.ones(values.shape[1], int)
    if np.isfinite(values[0, :, -1].to_numpy()).all():  # Spares reading a large ensemble.
        return np.full(values.shape[1], values.shape[2])
    present = np.isfinite(values.to_numpy()).any(axis=0)
    return (present * np.arange(1, present.shape[1] + 1)).max(axis=1)


def series_in(store: StoreView, group: str, variable: str = "", beside: str = "") -> list[Series]:
    """Those in ``group``, ``group_2``, ..., of the experiments that have a group ``beside``."""
    found = []
    for suffix in store.suffixes(group):
        if store.has((beside or group) + suffix):
            values = _variable(store, group + suffix, variable)
            name = store.tree[group + suffix].attrs.get("experiment", "observations")
            channels = zip(
                texts(values["channel"]), texts(values["units"]), lengths(values), strict=True
            )
            found += [Series(suffix, name, one, units, int(n)) for one, units, n in channels if n]
    return found


def named(series: Sequence[Series], experiments: Names, channels: Names) -> list[Series]:
    """Those of the ``experiments`` and ``channels`` that the user names, in that order."""
    chosen = list(series)
    for field, wanted in (("channel", channels), ("experiment", experiments)):
        if wanted is not None:
            names = list(dict.fromkeys(getattr(one, field) for one in chosen))
            order = [names[index] for index in pick(names, wanted, len(names), f"{field}s")[0]]
            chosen = [one for name in order for one in chosen if getattr(one, field) == name]
    return chosen


def first_of(
    series: Sequence[Series], most: int, *requests: Names, kind: str = "channels"
) -> tuple[list[Series], str]:
    """The first ``most``, or more after any of the ``requests``, and a sentence if not all."""
    shown = series[: most * (ON_REQUEST if any(one is not None for one in requests) else 1)]
    return list(shown), left_out(shown, series, kind)


def left_out(shown: Sequence[Series], series: Sequence[Series], kind: str) -> str:
    """A sentence for the foot of a figure that shows only some of the ``series``, or else ""."""
    some, every = (len({one.suffix for one in part}) for part in (shown, series))
    sentence = omission(len(shown), len(series), kind)
    if sentence and every > 1:
        return f"{sentence[:-1]}, from {some:,} of the {every:,} experiments."
    return sentence
