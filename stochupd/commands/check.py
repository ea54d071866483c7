"""``stochupd check``: is the campaign sound, and what will it cost?"""

import time
from dataclasses import dataclass

import numpy as np

from stochupd.campaign.identity import describe
from stochupd.commands.campaign import Campaign, tables_of
from stochupd.commands.run import build_study
from stochupd.models.simulator import Outputs
from stochupd.models.tally import counting
from stochupd.runtime.study import Forecast


@dataclass(frozen=True)
class Check:
    parameters: tuple[str, ...]
    outputs: Outputs
    run_seconds: float
    forecast: Forecast
    notes: list[str]

    @property
    def seconds(self) -> float:
        return self.forecast.runs * self.run_seconds + self.forecast.other_seconds


def check_campaign(campaign: Campaign) -> Check:
    describe(tables_of(campaign))  # Finds every input file.
    study = build_study(campaign)
    model, forecast = study.model, study.forecast()
    rows = np.tile(forecast.typical, (model.block, 1))
    if model.block > 1:
        model(rows[:1])  # Compilation is not part of a run's cost.
    started = time.perf_counter()
    with counting() as tally:
        model(rows)
    run_seconds = (time.perf_counter() - started) / len(rows)
    if tally.failures:
        forecast.warnings.append(f"the model failed at typical values: {tally.failures[0]}")
    forecast.warnings.extend(model.warnings)
    notes = [*model.notes, *forecast.notes]
    return Check(model.parameters, model.outputs, run_seconds, forecast, notes)
