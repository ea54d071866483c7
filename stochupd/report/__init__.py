"""Figures and the HTML page, made from a store alone."""
