"""Building users' models as a campaign does, and watching their processes."""

import textwrap

import numpy as np

from stochupd.campaign.file import validate
from stochupd.campaign.models.choice import OWN, model_class
from stochupd.models.tally import counting
from tests.waiting import has_ended, wait_until


def write(folder, name, text):
    file = folder / name
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
    return file


def table_of(folder, **keys):
    kind = next(key for key in OWN if key in keys)
    return validate(model_class(kind), keys, folder, "model")


def ready(folder, names=("a",), trials=((1.0,),), constants=None, **keys):
    return table_of(folder, **keys).simulator().bind(names, constants).probed(np.array(trials))


def run(model, values):
    """The outputs at each value of one parameter, and the reason of each failure by that value."""
    with counting() as tally:
        outputs = model(np.array(values, dtype=float)[:, None])
    assert tally.runs == len(values)
    return outputs, {next(iter(one.parameters.values())): one.reason for one in tally.failures}


def number_in(file):
    """The number that another process is about to write."""
    wait_until(lambda: file.exists() and file.read_text().strip(), f"{file} is written", 60)
    return int(file.read_text())


def assert_ends(pid):
    wait_until(lambda: has_ended(pid), f"process {pid} has ended", 60)
