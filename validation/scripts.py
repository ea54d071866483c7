"""Running all the scripts of a package, so that an interrupted run can go on."""

import hashlib
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from validation.common import ROOT, SKIPPED

_SOURCES = ("stochupd/**/*.py", "workflows/**/*.py", "workflows/**/*.toml")


def jobs_of(folder: Path, first: Sequence[str]) -> list[str]:
    """``first``, each a script's name and its arguments, and then every other script."""
    files = sorted(folder.glob("[!_]*.py"))
    scripts = [file.stem for file in files if "\ndef main(" in file.read_text(encoding="utf-8")]
    named = {job.split()[0] for job in first}
    return [*dict.fromkeys(first), *(name for name in scripts if name not in named)]


def run_scripts(
    package: str, *, at_once: int = 1, first: Sequence[str] = (), root: Path = ROOT
) -> None:
    """Run each job in a process of its own, and fail if any of them does.

    Each writes a log in ``runs/PACKAGE``, which is printed when it ends. Until all have passed,
    one that has is run again only if the product, a workflow or its own script changes.
    """
    logs, jobs = root / "runs" / package, jobs_of(root / package, first)
    logs.mkdir(parents=True, exist_ok=True)
    sources = sorted(file for pattern in _SOURCES for file in root.glob(pattern))
    product = b"".join(file.read_bytes() for file in sources)

    def passes(job: str) -> bool:
        script, *arguments = words = job.split()
        log, stamp = (logs / f"{'_'.join(words)}.{suffix}" for suffix in ("log", "passed"))
        code = hashlib.sha256(product + (root / package / f"{script}.py").read_bytes()).digest()
        status, took = 0, "passed earlier"
        if not (stamp.exists() and log.exists() and stamp.read_bytes() == code):
            stamp.unlink(missing_ok=True)
            command = [sys.executable, "-u", "-m", f"{package}.{script}", *arguments]
            started = time.perf_counter()
            with log.open("wb") as output:
                status = subprocess.call(command, cwd=root, stdout=output, stderr=subprocess.STDOUT)
            took = f"{(time.perf_counter() - started) / 60:.0f} min"
        text = log.read_text(encoding="utf-8", errors="replace")
        if status == 0 and SKIPPED not in text:
            stamp.write_bytes(code)
        print(f"\n== {package}.{job}, {took}\n{text}", flush=True)
        return status == 0

    print(f"Running {len(jobs)} jobs, {at_once} at a time. Follow them in {logs}.", flush=True)
    with ThreadPoolExecutor(at_once) as pool:
        passed = list(pool.map(passes, jobs))
    if not all(passed):
        sys.exit(f"Failed: {', '.join(n for n, ok in zip(jobs, passed, strict=True) if not ok)}")
    for stamp in logs.glob("*.passed"):
        stamp.unlink()
