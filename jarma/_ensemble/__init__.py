"""Several fits of the same data as one forecaster."""
