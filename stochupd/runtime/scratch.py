"""Where ``simulate`` and ``predict`` work: aside, and afresh each time."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from stochupd.core.errors import InputError, RunError
from stochupd.execution.executor import Executor
from stochupd.io.store.writer import create_store, writing
from stochupd.runtime.context import Context, Progress, TooManyFailures


@contextmanager
def scratch_beside(out: Path) -> Iterator[Path]:
    """A folder on the file system of ``out``, which a cluster's workers must be able to reach."""
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f".{out.name}.", dir=out.parent)).resolve()
    except OSError as error:
        raise InputError(f"{out}: cannot write there: {error.strerror}.") from None
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def scratch_context(
    folder: Path,
    executor: Executor,
    seed: int,
    max_failed: float,
    observer: Callable[[Progress], None] | None,
) -> Iterator[Context]:
    """A context on a new store in ``folder``. Its drafts stay there until the folder is deleted."""
    path = folder / "scratch.zarr"
    create_store(path, {"method": "scratch", "status": "running"})
    with writing(path) as store:
        try:
            yield Context(store, executor, seed, max_failed=max_failed, observer=observer)
        except TooManyFailures as failure:
            remedy = "Mend the cause, or raise the share with --set model.max_failed=1."
            raise RunError(f"{failure.cause}\n{remedy}") from None
