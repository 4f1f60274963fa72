"""The Box-Cox transformation: applying it, undoing it, and estimating its power."""
