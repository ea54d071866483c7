"""Run every study."""

from validation.common import run_modules

run_modules("validation")
