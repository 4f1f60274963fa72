"""How many lanes suit each version of XLA on a CPU."""

from jarma._backend.kernels import OLD_XLA

DISPATCHES_EACH = OLD_XLA
"""Whether XLA dispatches each operation of a step on its own, where the options are a caller's."""


def hessian_lanes(numbers: int) -> int:
    """For Hessians whose filters hold so many numbers each.

    From JAX 0.11 on, XLA vectorises one lane's Hessian well, and then no lane waits for another.
    """
    return 16 if numbers <= 100 else 8 if OLD_XLA and numbers <= 8000 else 1
