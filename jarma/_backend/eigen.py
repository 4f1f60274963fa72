"""Eigenvectors of many small symmetric matrices at once."""

import numpy as np
from jaxtyping import Array, Float

from jarma._backend.arrays import host_device, row_index, xp
from jarma._backend.loops import repeat


def eigen(
    matrix: Float[Array, "k k *lanes"],
) -> tuple[Float[Array, "k *lanes"], Float[Array, "k k *lanes"]]:
    """Eigenvalues, and eigenvectors as rows, by Jacobi rotations of disjoint pairs.

    Unlike a LAPACK call, this vectorises across lanes and keeps the optimiser's loop in XLA. A
    fixed number of sweeps, ample for quadratic convergence, keeps lanes independent.
    """
    if host_device():  # There LAPACK is the quicker.
        values, vectors = np.linalg.eigh(np.where(np.isfinite(matrix), matrix, 0).T)
        return xp.where(np.isfinite(matrix).all((0, 1)), values.T, np.nan), xp.asarray(vectors.T)
    size = len(matrix)
    index = row_index(size, matrix[0]) if size else np.zeros((0, *[1] * (matrix.ndim - 2)))
    same = index[:, None] == index

    def rotate(number: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        a, vectors = carry
        partner = (number - np.arange(size)) % size  # In `size` rounds every pair meets once.
        other = partner.reshape(index.shape)
        diagonal = xp.where(same, a, 0).sum(1)
        coupling = xp.where((other[:, None] == index) & ~same, a, 0).sum(1)
        coupling, gap = coupling + coupling[partner], diagonal[partner] - diagonal
        side = xp.sign(xp.where(gap == 0, other - index, gap))
        spread = xp.maximum(xp.abs(gap) + xp.sqrt(gap**2 + coupling**2), xp.abs(coupling) + 1e-300)
        tangent = side * coupling / spread
        cosine = 1 / xp.sqrt(1 + tangent**2)

        def mix(rows: Array) -> Array:
            return cosine[:, None] * (rows - tangent[:, None] * rows[partner])

        return mix(mix(a).swapaxes(0, 1)), mix(vectors)

    state = (matrix, xp.broadcast_to(same.astype(float), matrix.shape))
    if size == 2:
        state = rotate(1, state)
    elif size > 2:
        state = repeat(rotate, size * (3 + 2 * size.bit_length()), state)
    return xp.where(same, state[0], 0).sum(1), state[1]
