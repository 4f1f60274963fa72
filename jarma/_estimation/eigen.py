"""Eigenvectors of many small symmetric matrices at once."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jarma.process.polynomial import lag_index


def eigen(
    matrix: Float[Array, "k k *lanes"],
) -> tuple[Float[Array, "k *lanes"], Float[Array, "k k *lanes"]]:
    """Eigenvalues, and eigenvectors as rows, by Jacobi rotations of disjoint pairs.

    Unlike a LAPACK call, this vectorises across lanes and keeps the optimiser's loop in XLA. A
    fixed number of sweeps, ample for quadratic convergence, keeps lanes independent.
    """
    size = len(matrix)
    index = lag_index(size, matrix[0]) if size else np.zeros((0, *[1] * (matrix.ndim - 2)))
    same = index[:, None] == index

    def rotate(number: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        a, vectors = carry
        partner = (number - np.arange(size)) % size  # In `size` rounds every pair meets once.
        other = partner.reshape(index.shape)
        diagonal = jnp.where(same, a, 0).sum(1)
        coupling = jnp.where((other[:, None] == index) & ~same, a, 0).sum(1)
        coupling, gap = coupling + coupling[partner], diagonal[partner] - diagonal
        side = jnp.sign(jnp.where(gap == 0, other - index, gap))
        tangent = (
            side
            * coupling
            / jnp.maximum(jnp.abs(gap) + jnp.sqrt(gap**2 + coupling**2), jnp.abs(coupling) + 1e-300)
        )
        cosine = 1 / jnp.sqrt(1 + tangent**2)

        def mix(rows: Array) -> Array:
            return cosine[:, None] * (rows - tangent[:, None] * rows[partner])

        return mix(mix(a).swapaxes(0, 1)), mix(vectors)

    state = (matrix, jnp.broadcast_to(same.astype(float), matrix.shape))
    if size == 2:
        state = rotate(1, state)
    elif size > 2:
        state = lax.fori_loop(0, size * (3 + 2 * size.bit_length()), rotate, state)
    return jnp.where(same, state[0], 0).sum(1), state[1]
