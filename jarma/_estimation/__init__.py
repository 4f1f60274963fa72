"""Objectives, the optimiser and starting values. Imports `process` and `_likelihood`."""
