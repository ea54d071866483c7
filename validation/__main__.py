"""Run every study: two at a time, on a core each, and the long scripts in parts."""

import os

from validation import finite_elements, specimens
from validation.scripts import run_scripts

os.environ.setdefault("STOCHUPD_WORKERS", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
parts = [f"finite_elements {one.__name__}" for one in finite_elements.STUDIES]
parts += [f"specimens {one.__name__}" for one in specimens.STUDIES if one is not specimens.coverage]
parts += [f"specimens coverage={case}" for case in specimens.COVERAGE_CASES]
run_scripts("validation", at_once=2, first=parts)
