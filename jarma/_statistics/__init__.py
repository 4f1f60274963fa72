"""Sample statistics and tests on panels, in NumPy. Imports the layers up to `_batching`."""
