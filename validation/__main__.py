"""Run every study: two at a time, on a core each, and the long scripts in parts."""

import os

from validation import specimens
from validation.scripts import run_scripts

os.environ.setdefault("STOCHUPD_WORKERS", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
studies = [study.__name__ for study in specimens.STUDIES if study is not specimens.coverage]
studies += [f"coverage={case}" for case in specimens.COVERAGE_CASES]
parts = [f"specimens {study}" for study in studies]
run_scripts("validation", at_once=2, first=["finite_elements", *parts, "direct", "errors"])
