"""A new file format takes one module, and no line elsewhere."""

import sys

import numpy as np
import pytest

from stochupd.campaign.motion import MotionTable
from stochupd.commands.inspect import inspect_file
from stochupd.core.errors import InputError
from stochupd.core.registry import Registry
from stochupd.io import formats, text
from stochupd.io.observations.sources import tables_in
from stochupd.io.tables import TableOptions
from stochupd.models.simulator import Outputs
from tests.io.files import peer, save, shaking, wrapped

GALS = 100 * shaking(400)
# Both names sort after the built-in formats, which therefore see these files first.
MODULES = {
    "toy_text": """
import numpy as np
from stochupd.io.formats import FORMATS, Component

@FORMATS.register("toy_text")
def read(file):
    if file.lines[:1] != ["TOY RECORD"]:
        return []
    return [Component("toy_text", "NS", lambda: np.array(file.lines[1:], float), 0.02, "gal")]
""",
    "toy_binary": """
import numpy as np
from stochupd.io.formats import FORMATS, Component

@FORMATS.register("toy_binary")
def read(file):
    if not file.head.startswith(b"TOY1"):
        return []
    return [Component("toy_binary", "NS", lambda: np.fromfile(file.path, offset=4), 0.02, "gal")]
""",
}
CONTENTS = {
    "toy_text": "\n".join(["TOY RECORD", *map(str, GALS)]),
    "toy_binary": b"TOY1" + GALS.tobytes(),
}


@pytest.fixture
def new_modules(tmp_path, monkeypatch):
    """The package with two more modules, and a registry that has not been asked yet."""
    folder = tmp_path / "modules"
    folder.mkdir()
    for name, source in MODULES.items():
        (folder / f"{name}.py").write_text(source)
    registry = Registry(formats.__name__)
    for name, read in formats.FORMATS.entries.items():
        registry.register(name)(read)
    monkeypatch.setattr(formats, "FORMATS", registry)
    monkeypatch.setattr(formats, "__path__", [*formats.__path__, str(folder)])
    yield
    for name in MODULES:
        sys.modules.pop(f"{formats.__name__}.{name}", None)
        vars(formats).pop(name, None)


@pytest.mark.parametrize("name", MODULES)
def test_a_new_format_serves_as_excitation_as_observations_and_in_inspect(
    tmp_path, new_modules, name
):
    file = save(tmp_path, CONTENTS[name])
    record = MotionTable(file=file).record()
    assert (record.dt, record.values.tolist()) == (0.02, (0.01 * GALS).tolist())
    (table,) = tables_in(file, TableOptions(), Outputs(("NS",), ("gal",), 400, 0.02), None, [])
    assert (table.names, table.units, table.dt) == (("NS",), ("gal",), 0.02)
    np.testing.assert_array_equal(table.values[:, 0], GALS)
    found = inspect_file(file, TableOptions())
    assert (found["kind"], found["format"], found["points"]) == ("record", name, 400)


def test_a_binary_file_of_no_registered_format_is_refused(tmp_path):
    with pytest.raises(InputError, match="neither text nor a format"):
        MotionTable(file=save(tmp_path, CONTENTS["toy_binary"])).record()


@pytest.mark.parametrize(
    "content",
    [peer(GALS / 1000, 0.02), wrapped(GALS, "%.6f", 1), *CONTENTS.values()],
    ids=["peer", "table", *CONTENTS],
)
def test_a_file_is_decoded_once(tmp_path, new_modules, monkeypatch, content):
    decoded, read_text = [], text.read_text
    monkeypatch.setattr(text, "read_text", lambda path: decoded.append(path) or read_text(path))
    inspect_file(save(tmp_path, content), TableOptions(), table=True)
    assert len(decoded) == 1
