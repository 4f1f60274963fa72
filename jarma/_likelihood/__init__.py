"""Filters, the exact likelihood, forecasts and simulation. Imports only `process`."""
