"""Run every study: two at a time, since most use one core, and the longest first."""

from validation.common import run_modules

run_modules("validation", at_once=2, first=["specimens", "finite_elements", "errors"])
