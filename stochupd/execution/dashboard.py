"""The dashboard's page for the campaign's own progress."""

import time
from typing import Any

from bokeh.document import Document
from bokeh.layouts import column, gridplot
from bokeh.models import ColumnDataSource
from bokeh.models.widgets.markups import Div
from bokeh.plotting import figure
from distributed import Scheduler, SchedulerPlugin
from distributed.dashboard import scheduler as pages
from distributed.dashboard.components.scheduler import BOKEH_THEME, env
from markupsafe import escape

from stochupd.execution.dask_executor import PROGRESS_TOPIC

_PLOTS = {
    "beta": "Tempering exponent β",
    "effective_size": "Effective sample size",
    "runs": "Simulator runs",
    "workers": "Workers",
}
_HEADLINE = {
    "stage": "stage {}",
    "beta": "β {:.3g}",
    "effective_size": "effective size {:,.0f}",
    "acceptance": "acceptance {:.0%}",
    "runs": "{:,} runs",
    "failed_runs": "{:,} failed",
    "workers": "workers: {}",
}
_REFRESH_MILLISECONDS = 1000
#: The history keeps points at least this share of the run's age apart.
_FINEST_SHARE = 0.002


class _History(SchedulerPlugin):
    """The progress since the start. Dask's own log of events reaches back only some minutes."""

    name = "stochupd-history"

    def __init__(self) -> None:
        self.points: list[tuple[float, dict[str, Any]]] = []

    def log_event(self, topic: str, msg: Any) -> None:
        if topic == PROGRESS_TOPIC:
            times = [moment for moment, _ in (*self.points[:1], *self.points[-2:])]
            if len(times) == 3 and times[2] - times[1] < _FINEST_SHARE * (times[2] - times[0]):
                self.points.pop()
            self.points.append((time.time(), msg))


def add_campaign_page() -> None:
    """Give the schedulers that this process starts from now on the page ``/campaign``."""
    pages.applications["/campaign"] = _campaign_page


def link_campaign_page(scheduler: Scheduler) -> None:
    """Start the page's history, and put the page in the scheduler's menu."""
    scheduler.add_plugin(_History())
    pages.template_variables(scheduler)["pages"].insert(0, "campaign")


def _campaign_page(scheduler: Scheduler, extra: dict[str, Any], page: Document) -> None:
    history = ColumnDataSource({key: [] for key in ("time", *_PLOTS)})
    headline = Div(text="<h2>starting</h2>")
    plots: list[Any] = []
    for key, title in _PLOTS.items():
        plot = figure(title=f"{title}, by time (UTC)", x_axis_type="datetime", tools="")
        plot.step("time", key, source=history, mode="after", line_width=2)
        plots.append(plot)
    recorded: Any = scheduler.plugins[_History.name]
    shown_until = 0.0

    def refresh() -> None:
        nonlocal shown_until
        events = [event for event in recorded.points if event[0] > shown_until]
        if not events:
            return
        shown_until, last = events[-1]
        figures = [
            form.format(last[key]) for key, form in _HEADLINE.items() if last[key] is not None
        ]
        headline.text = f"<h2>{escape(last['activity'])}</h2><p>{' | '.join(figures)}</p>"
        points = {
            key: [float("nan") if one[key] is None else one[key] for _, one in events]
            for key in _PLOTS
        }
        history.stream({"time": [1000 * moment for moment, _ in events], **points})

    refresh()
    grid = gridplot(plots, ncols=2, sizing_mode="stretch_both", toolbar_location=None)
    page.add_root(column(headline, grid, sizing_mode="stretch_both", margin=10))
    page.add_periodic_callback(refresh, _REFRESH_MILLISECONDS)
    page.title = "stochupd: campaign"
    page.template = env.get_template("simple.html")
    page.template_variables.update(extra)
    page.theme = BOKEH_THEME
