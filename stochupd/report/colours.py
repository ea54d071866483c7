"""Okabe and Ito's colours, which stay distinct under every common colour blindness."""

UPDATED, OBSERVED, PRIOR, TRUTH = "#0072B2", "#E69F00", "#999999", "#000000"
FAULT, RUNS, PARAMETERS_ALONE = "#D55E00", "#A3CDE8", "#009E73"
SERIES = (UPDATED, OBSERVED, "#009E73", "#CC79A7", "#56B4E9", FAULT, TRUTH)
