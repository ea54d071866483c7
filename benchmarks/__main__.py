"""Run every benchmark."""

from validation.common import run_modules

run_modules("benchmarks")
