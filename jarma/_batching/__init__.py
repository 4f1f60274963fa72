"""Many series on fixed tile shapes, on every core. Imports the layers up to `_estimation`."""
