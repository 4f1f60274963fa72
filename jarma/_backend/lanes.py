"""How many lanes suit each version of XLA on a CPU."""

from jarma._backend.kernels import OLD_XLA

# The XLA of JAX 0.10 dispatches each operation of a step on its own, unless jarma chooses the
# compiler's options. In a caller's program, this many times more lanes share that cost.
GRADIENT_SHARING, HESSIAN_SHARING = (4, 8) if OLD_XLA else (1, 1)


def hessian_lanes(numbers: int) -> int:
    """For Hessians whose filters hold so many numbers each.

    From JAX 0.11 on, XLA vectorises one lane's Hessian well, and then no lane waits for another.
    """
    return 16 if numbers <= 100 else 8 if OLD_XLA and numbers <= 8000 else 1
