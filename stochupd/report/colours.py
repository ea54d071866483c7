"""Okabe and Ito's colours, which stay distinct under every common colour blindness."""

UPDATED, OBSERVED, PRIOR, TRUTH = "#0072B2", "#E69F00", "#999999", "#000000"
FAULT = "#D55E00"
SERIES = (UPDATED, OBSERVED, "#009E73", "#CC79A7", "#56B4E9", FAULT, TRUTH)
