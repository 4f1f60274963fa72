"""Named terms: regressors that a model builds, and continues, by itself."""
