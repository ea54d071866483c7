"""Run every benchmark."""

from validation.scripts import run_scripts

run_scripts("benchmarks")
