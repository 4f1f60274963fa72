"""Arrays and frames in, frames out.

`read.py` is the one reader. It unpacks any container (`sources`), gives each value a step on a new
calendar (`timeline`) or on that of a fit (`continuation`), and adds the `regressors`. What it
decides about the first data is their `Reading`, by which later data are read.
"""
