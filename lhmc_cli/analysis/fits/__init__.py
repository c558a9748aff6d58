"""Fits: one fitter, and the models that it is given."""
