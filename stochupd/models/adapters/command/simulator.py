"""Any program as a simulator: fill in its input files, run it, read its results."""

import shutil
import signal
import socket
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from stochupd.core.errors import InputError, RunError, suggest
from stochupd.models.adapters.black_box import LocalSimulator, timed_out
from stochupd.models.adapters.command.logs import STDERR, STDOUT, keep_logs, log_tail
from stochupd.models.adapters.command.scratch import scratch_folder
from stochupd.models.adapters.command.template import Template
from stochupd.models.adapters.processes import ProcessGroup, describe_exit
from stochupd.models.adapters.returned import Naming, Returned, RunFailed, conform
from stochupd.models.record import Record

EXCITATION_FILE = "excitation.txt"
#: The placeholders that describe the excitation.
_OF_EXCITATION = frozenset({"excitation", "dt", "points"})
# Time for a solver to give back its licence, and for a launcher to stop its ranks.
_GRACE_SECONDS = 1.0


@dataclass(frozen=True)
class SolverCall:
    """How to run a solver in a scratch folder."""

    arguments: Sequence[Template]
    #: By the name that each is written under.
    templates: Mapping[str, Template]
    #: Copied into the scratch folder.
    files: Sequence[Path]
    results: str
    #: Reads the results file for a time step, adds to a list of doubts, or raises ``InputError``.
    read: Callable[[Path, float | None, list[str]], Any]
    logs: Path

    @property
    def placeholders(self) -> set[str]:
        return set().union(*(one.names for one in (*self.arguments, *self.templates.values())))


@lru_cache(maxsize=2)
def _excitation_text(record: Record) -> str:
    rows = record.values.reshape(len(record.values), -1).tolist()
    return "".join(" ".join(map(repr, row)) + "\n" for row in rows)


class CommandSimulator(LocalSimulator):
    def __init__(
        self, call: SolverCall, naming: Naming, timeout: float | None, excitation: Record | None
    ) -> None:
        super().__init__(naming, timeout, excitation)
        self.call = call
        names = call.placeholders - {"python"}
        if self._is_excitable:
            names -= _OF_EXCITATION
        elif excitation is not None:
            self._require_excitable()
        self.accepted = dict.fromkeys(sorted(names))

    @property
    def _is_excitable(self) -> bool:
        return "excitation" in self.call.placeholders

    def _require_excitable(self) -> None:
        if not self._is_excitable:
            raise InputError(
                "the command cannot be given an excitation. Put @{excitation}, the name of the "
                "file that holds it, in a template or an argument. @{dt} and @{points} describe it."
            )

    def bind(self, names: Sequence[str], constants: Mapping[str, float] | None = None) -> Self:
        given, accepted = [*names, *(constants or {})], list(self.accepted or ())
        for name in given:
            if name not in accepted:
                advice = suggest(name, accepted) if accepted else "Put it where its value goes."
                raise InputError(f"no template or argument contains @{{{name}}}. {advice}")
        return super().bind(names, constants)

    def run_once(self, values: dict[str, float]) -> Returned:
        with scratch_folder() as scratch:
            arguments = self._set_up(scratch, values)
            try:
                self._execute(scratch, arguments)
                return self._collect(scratch)
            except RunFailed as failure:
                reason = str(failure).rstrip(".")
                if printed := log_tail(scratch):
                    reason += f', after printing "{printed}"'
                raise RunFailed(f"{reason}. {keep_logs(scratch, self.call.logs, values)}") from None

    def _set_up(self, scratch: Path, values: dict[str, float]) -> list[str]:
        """Write the run's input files, and return its arguments."""
        filling: dict[str, float | str] = {**values, "python": sys.executable}
        if (record := self.excitation) is not None:
            (scratch / EXCITATION_FILE).write_text(_excitation_text(record))
            points = len(record.values)
            filling |= {"excitation": EXCITATION_FILE, "dt": float(record.dt), "points": points}
        elif self._is_excitable:
            raise InputError("the command needs @{excitation}. Give model.ground_motion.")
        for name, history in self.inputs.items():
            filling[name] = f"{name}.txt"
            (scratch / f"{name}.txt").write_text("".join(f"{x!r}\n" for x in history.tolist()))
        for file in self.call.files:
            if file.is_dir():
                shutil.copytree(file, scratch / file.name, copy_function=shutil.copy)
            else:
                shutil.copy(file, scratch)
        for name, template in self.call.templates.items():
            (scratch / name).write_bytes(template.content(filling))
            (scratch / name).chmod(0o700)  # It may be the script that is run.
        results = scratch / self.call.results
        results.parent.mkdir(parents=True, exist_ok=True)
        results.unlink(missing_ok=True)  # A copied folder may hold the results of an earlier run.
        return [argument.text(filling) for argument in self.call.arguments]

    def _execute(self, scratch: Path, arguments: list[str]) -> None:
        with (scratch / STDOUT).open("wb") as stdout, (scratch / STDERR).open("wb") as stderr:
            try:
                group = ProcessGroup(arguments, cwd=scratch, stdout=stdout, stderr=stderr)
            except OSError as error:
                # This says nothing about the parameters, so it must not count as a failed run.
                raise (InputError if self._trial_values is None else RunError)(
                    f"model.command: {arguments[0]} cannot be started on {socket.gethostname()}: "
                    f"{error.strerror}. It must be executable, and be on the PATH or have a path "
                    'such as "./solver". "@{python}" names the Python that runs stochupd.'
                ) from None
        try:
            if self.timeout is not None and not group.ends_within(self.timeout):
                raise timed_out(self.timeout)
            group.leader.wait()
        except BaseException:
            group.send(signal.SIGTERM)
            group.ends_within(_GRACE_SECONDS)
            raise
        finally:
            status = group.end()
        if status != 0:
            raise RunFailed(f"the command {describe_exit(status)}")

    def _collect(self, scratch: Path) -> Returned:
        """Read and check the results before the scratch folder goes, so a failure keeps logs."""
        file = scratch / self.call.results
        if not file.is_file():
            written = ", ".join(sorted(entry.name for entry in file.parent.glob("*"))[:10])
            raise RunFailed(f"the command wrote no {self.call.results} (its folder has {written})")
        step = self.naming.dt or (self.excitation.dt if self.excitation else None)
        doubts: list[str] = []
        try:
            value = self.call.read(file, step, doubts)
        except InputError as error:
            raise RunFailed(str(error).replace(f"{scratch}/", "")) from None
        if self._trial_values is None:
            returned, self.warnings = self.naming.select(value), tuple(doubts)
            self.naming.outputs(returned, self.excitation, self.inputs)
            return returned
        numbers = conform(value, self.outputs)
        if not np.isfinite(numbers).all():
            raise RunFailed("the output is not finite")
        return numbers
