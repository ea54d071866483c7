"""``stochupd check``: is the campaign sound, and what will it cost?"""

import time
from dataclasses import dataclass

import numpy as np

from stochupd.campaign.identity import describe
from stochupd.commands.campaign import Campaign, tables_of
from stochupd.commands.run import build_study
from stochupd.models.simulator import Outputs
from stochupd.models.tally import counting
from stochupd.runtime.study import CostEstimate


@dataclass(frozen=True)
class Check:
    parameters: tuple[str, ...]
    outputs: Outputs
    run_seconds: float
    cost: CostEstimate
    notes: list[str]

    @property
    def seconds(self) -> float:
        return self.cost.runs * self.run_seconds + self.cost.other_seconds


def check_campaign(campaign: Campaign) -> Check:
    describe(tables_of(campaign))  # Finds every input file.
    study = build_study(campaign)
    model, cost = study.model, study.estimate_cost()
    rows = np.tile(cost.typical, (model.block, 1))
    if model.block > 1:
        model(rows[:1])  # Compilation is not part of a run's cost.
    started = time.perf_counter()
    with counting() as tally:
        model(rows)
    run_seconds = (time.perf_counter() - started) / len(rows)
    if tally.failures:
        cost.warnings.append(f"the model failed at typical values: {tally.failures[0]}")
    cost.warnings.extend(model.warnings)
    notes = list(dict.fromkeys([*model.notes, *study.all_notes, *cost.notes]))
    return Check(model.parameters, model.outputs, run_seconds, cost, notes)
