"""What the updated model predicts: bands for signals, distributions for scalars."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError, suggest
from stochupd.io.store.view import StoreView, texts
from stochupd.report.chart import Chart, Names, grid, label, pick
from stochupd.report.colours import UPDATED
from stochupd.report.envelopes import MOST_CHANNELS, close_up, envelope, whole_and_close
from stochupd.report.figures import figure

#: The report shows no more predictions than this.
MOST_PREDICTIONS = 6
_MOST_SCALARS = 12
#: The colours of the nested bands, from the outermost inward.
_SHADES = ("#cfe5f3", "#a3cde8", "#6fb1da")


@figure(
    "Prediction (group {group})",
    order=120,
    when=lambda store: bool(store.predictions),
    variants=lambda store: [{"group": group} for group in store.predictions[:MOST_PREDICTIONS]],
)
def prediction(
    store: StoreView | xr.Dataset, *, group: str | None = None, channels: Names = None
) -> Chart:
    """A prediction's bands, or for scalars their distributions.

    Give what ``Result.predict`` returned, or a result and, if it holds several, the ``group``.
    """
    stored = store if isinstance(store, xr.Dataset) else _group(store, group)
    if stored.attrs.get("kind") != "prediction":
        raise InputError("this dataset is not a prediction. Give what Result.predict returns.")
    chart, cut = (_signals if "time" in stored.dims else _scalars)(stored, channels)
    caption = f"The outputs of {stored.sizes['sample']:,} runs of the updated model"
    if stored.attrs["input"]:
        caption += f", under the input {stored.attrs['input']}"
    if stored.attrs["overrides"]:
        caption += f", with {' and '.join(stored.attrs['overrides'])}"
    caption += ". Right: the shaded stretch." if "time" in stored.dims else "."
    if "error_sd" in stored:
        caption += " The bands include the error that the fits leave."
    return chart.finish(caption, cut)


def _group(store: StoreView, group: str | None) -> xr.Dataset:
    groups = store.predictions
    if not groups:
        raise InputError(f"{store.path.name} holds no prediction. `stochupd predict` adds one.")
    if group is None and len(groups) > 1:
        raise InputError(
            f"{store.path.name} holds several predictions. Give group= one of: {', '.join(groups)}."
        )
    if group is not None and group not in groups:
        raise InputError(f"{store.path.name} has no prediction '{group}'. {suggest(group, groups)}")
    return store.dataset(group or groups[0])


def _signals(stored: xr.Dataset, channels: Names) -> tuple[Chart, str]:
    names, units = texts(stored["channel"]), texts(stored["units"])
    chosen, cut = pick(names, channels, MOST_CHANNELS, "channels")
    time, levels = stored["time"].to_numpy(), stored["level"].to_numpy()
    chart, panels = whole_and_close(len(chosen))
    for (whole, close), index in zip(panels, chosen, strict=True):
        mean, curves = stored["mean"][index : index + 1], stored["quantiles"][:, index]
        stretch = close_up(whole, mean[0], time, envelope(curves, time).peak_time)
        for axes, part in ((whole, slice(None)), (close, stretch)):
            _bands(axes, curves[:, part], time[part], levels)
            envelope(mean[:, part], time[part]).line(
                axes, 0, color=UPDATED, linewidth=0.8, label="mean"
            )
        whole.set_ylabel(label(names[index], units[index], 22))
    return chart, cut


def _bands(axes: Axes, curves: xr.DataArray, time: Array, levels: Array) -> None:
    """Nested bands from the outermost levels inward. A single level is a line."""
    reduced = envelope(curves, time)
    if len(levels) == 1:
        reduced.line(axes, 0, color="#56B4E9", linewidth=0.8, label=f"{100 * levels[0]:g} % point")
    for lower, shade in enumerate(_SHADES[: len(levels) // 2]):
        key = f"{100 * levels[lower]:g}–{100 * levels[-1 - lower]:g} %"
        reduced.band(axes, lower, -1 - lower, color=shade, label=key)


def _scalars(stored: xr.Dataset, channels: Names) -> tuple[Chart, str]:
    names, units = texts(stored["channel"]), texts(stored["units"])
    chosen, cut = pick(names, channels, _MOST_SCALARS, "outputs")
    probabilities = stored["probability"].to_numpy()
    distribution = stored["distribution"].isel(channel=chosen).to_numpy()
    chart, panels = grid(len(chosen), 4, height=1.9)
    for axes, index, values in zip(panels, chosen, distribution.T, strict=True):
        ends = np.interp([0.05, 0.95], probabilities, values)
        axes.axvspan(*ends, color=UPDATED, alpha=0.15, linewidth=0, label="5–95 %")
        axes.plot(values, probabilities, color=UPDATED)
        axes.set(xlabel=label(names[index], units[index], 24), ylim=(0, 1))
        axes.locator_params(axis="x", nbins=3)
    chart.supylabel("cumulative probability", fontsize="medium")
    return chart, cut
