"""What the updated model predicts: bands for signals, distributions for scalars."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError, suggest
from stochupd.core.wording import listing
from stochupd.io.store.view import StoreView, texts
from stochupd.report.chart import Chart, Names, grid, label, pick, time_label
from stochupd.report.colours import PARAMETERS_ALONE, UPDATED
from stochupd.report.envelopes import MOST_CHANNELS, close_up, envelope, whole_and_close
from stochupd.report.figures import figure
from stochupd.report.series import lengths

#: The report shows no more predictions than this.
MOST_PREDICTIONS = 6
_MOST_SCALARS = 12
#: The colours of the nested bands, from the outermost inward.
_SHADES = ("#cfe5f3", "#a3cde8", "#6fb1da")
_ALONE = ", parameters alone"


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
    return chart.finish(f"{caption} {_error_words(stored)}", cut)


def _error_words(stored: xr.Dataset) -> str:
    """What the bands hold. A channel that was not measured has no error."""
    if "error_sd" not in stored or not (has_error := stored["error_sd"].to_numpy() > 0).any():
        return "No prediction error is included."
    words = "The blue bands include the prediction error"
    if without := texts(stored["channel"][~has_error]):
        words += f", except for {listing(without)}, where none is known"
    if "parameter_quantiles" in stored or "distribution" in stored:
        words += ". Green is the spread of the parameters alone"
    return f"{words}."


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
    levels, points = stored["level"].to_numpy(), lengths(stored["quantiles"])
    chart, panels = whole_and_close([stored["time"]] * len(chosen))
    for (whole, close), index in zip(panels, chosen, strict=True):
        whole.set_ylabel(label(names[index], units[index], 22))
        own = stored.isel(channel=index, time=slice(points[index]))
        time = own["time"].to_numpy()
        if len(time) == 1:  # A single number, drawn across the panel.
            _bands(whole, own.isel(time=[0, 0]), np.arange(2.0), levels)
            whole.set(xticks=[], xlabel="a single number")
            close.remove()
            continue
        stretch = close_up(whole, own["mean"], time, envelope(own["quantiles"], time).peak_time)
        for axes, part in ((whole, slice(None)), (close, stretch)):
            _bands(axes, own.isel(time=part), time[part], levels)
            if points[chosen[-1]] == 1:  # The last row does not name the axis.
                axes.set_xlabel(time_label(stored["time"]))
    return chart, cut


def _pairs(levels: Array) -> list[tuple[int, str]]:
    """Each band's lower level and its name, from the outermost inward."""
    count = min(len(levels) // 2, len(_SHADES))
    return [(one, f"{100 * levels[one]:g}–{100 * levels[-1 - one]:g} %") for one in range(count)]


def _bands(axes: Axes, channel: xr.Dataset, time: Array, levels: Array) -> None:
    """Nested bands, the innermost again of the parameters alone, and the mean."""
    reduced, pairs = envelope(channel["quantiles"], time), _pairs(levels)
    point = f"{100 * levels[0]:g} % point"
    if not pairs:
        reduced.line(axes, 0, color="#56B4E9", linewidth=0.8, label=point)
    for lower, key in pairs:
        reduced.band(axes, lower, -1 - lower, color=_SHADES[lower], label=key)
    if "parameter_quantiles" in channel:
        alone = envelope(channel["parameter_quantiles"], time)
        for lower, key in pairs[-1:]:
            alone.band(
                axes, lower, -1 - lower, color=PARAMETERS_ALONE, alpha=0.7, label=key + _ALONE
            )
        if not pairs:
            alone.line(axes, 0, color=PARAMETERS_ALONE, linewidth=0.8, label=point + _ALONE)
    mean = envelope(channel["mean"].expand_dims("curve"), time)
    mean.line(axes, 0, color=UPDATED, linewidth=0.8, label="mean")


def _scalars(stored: xr.Dataset, channels: Names) -> tuple[Chart, str]:
    names, units = texts(stored["channel"]), texts(stored["units"])
    chosen, cut = pick(names, channels, _MOST_SCALARS, "outputs")
    probabilities = stored["probability"].to_numpy()
    distribution = stored["distribution"].isel(channel=chosen).to_numpy()
    chart, panels = grid(len(chosen), 4, height=1.9)
    levels, has_error = stored["level"].to_numpy(), "error_sd" in stored
    # The distribution function is that of the runs, which carry no error.
    colour, key = (PARAMETERS_ALONE, "5–95 %" + _ALONE) if has_error else (UPDATED, "5–95 %")
    for axes, index, values in zip(panels, chosen, distribution.T, strict=True):
        if has_error:
            found = stored["quantiles"][:, index].to_numpy()
            for lower, name in _pairs(levels)[-1:]:
                axes.axvspan(*found[[lower, -1 - lower]], color=_SHADES[0], lw=0, label=name)
            axes.plot(found, levels, ".", color=UPDATED, clip_on=False, label="quantiles", zorder=3)
        ends = np.interp([0.05, 0.95], probabilities, values)
        axes.axvspan(*ends, color=colour, alpha=0.3 if has_error else 0.15, linewidth=0, label=key)
        axes.plot(values, probabilities, color=colour)
        axes.set(xlabel=label(names[index], units[index], 24), ylim=(0, 1))
        axes.locator_params(axis="x", nbins=3)
    chart.supylabel("cumulative probability", fontsize="medium")
    return chart, cut
