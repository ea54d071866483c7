import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from stochupd.core.collector import collect_less_often
from stochupd.execution.executor import InProcess
from stochupd.io.store.writer import create_store, writing
from stochupd.runtime.context import Context

ROOT = Path(__file__).resolve().parent.parent

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")
collect_less_often()


@pytest.fixture(scope="session")
def data():
    """The folder of real records and measurements, which is not part of the project."""
    folder = Path(os.environ.get("STOCHUPD_TEST_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not folder.is_dir():
        outcome = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        outcome(f"no real data in {folder}; set STOCHUPD_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def workflows():
    return ROOT / "workflows"


@pytest.fixture(scope="session")
def command():
    """Runs `stochupd ARGUMENTS` in a process of its own, and checks its exit status."""

    def run(*arguments, status=0, cwd=None):
        done = subprocess.run(
            [sys.executable, "-m", "stochupd", *map(str, arguments)],
            capture_output=True,
            text=True,
            cwd=cwd,
        )
        assert done.returncode == status, done.stdout + done.stderr
        assert "Traceback" not in done.stderr, done.stderr
        return done

    return run


@pytest.fixture
def context(tmp_path):
    """A context on an empty store, without Dask."""
    path = tmp_path / "context.zarr"
    create_store(path, {"method": "test", "status": "running"})
    with writing(path) as store:
        yield Context(store, InProcess(), seed=1)
