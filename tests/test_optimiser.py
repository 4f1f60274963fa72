"""The pieces that stand in for a plain computation give its result."""

import jax
import numpy as np
import pytest
from support import AIR, AIRLINE, arma, close, flat

import jarma
from jarma._batching import kernels
from jarma._estimation.eigen import eigen
from jarma._estimation.newton import Secant
from jarma._estimation.objective import Objective
from jarma._estimation.sweep import regress
from jarma._likelihood.model import Model


@pytest.mark.parametrize("size", [1, 2, 3, 7, 30])
def test_jacobi_rotations_equal_lapack(size):
    rng = np.random.default_rng(size)
    bases = np.linalg.qr(rng.normal(size=(40, size, size)))[0]
    spectra = rng.choice([-1, 0, 1e-6, 1, 1, 1e4], (40, 1, size)) * rng.choice(
        [1, 1.001], (40, 1, size)
    )
    matrices = (bases * spectra) @ bases.mT
    matrices[0] = np.ones((size, size))
    values, vectors = (np.moveaxis(x, -1, 0) for x in jax.jit(eigen)(np.moveaxis(matrices, 0, -1)))
    close(np.sort(values), np.linalg.eigvalsh(matrices), atol=1e-9)
    close(vectors.mT @ (values[..., None] * vectors), matrices, atol=1e-7)


def test_the_sweep_equals_least_squares():
    columns = np.random.default_rng(0).normal(size=(30, 4))
    slopes, squares, inverse = regress(jax.numpy.asarray(columns.T @ columns))
    expected = np.linalg.lstsq(columns[:, :3], columns[:, 3])
    close([*slopes, squares], [*expected[0], *expected[1]], rtol=1e-12)
    close(inverse, np.linalg.inv(columns[:, :3].T @ columns[:, :3]), rtol=1e-12)


def test_the_fast_evaluation_equals_the_plain_likelihood():
    """Concentrated, cut short, with fewer directions and compiled whole, against `loglik`."""
    model, y = Model(2, 0, 2, constant=True), np.r_[arma(0, 50, mean=3), [np.nan] * 14]
    objective, x = Objective(model, most_free=3), np.array([0.4, 0.0, 0.3, -0.2])

    def fast(x, y, steps):
        data, _ = objective.prepare(
            y, np.zeros((64, 0)), jax.numpy.array([np.nan, 0, *[np.nan] * 4])
        )
        return Secant.evaluate(objective, x, data, steps).gradient, objective(x, data, steps)[1]

    with kernels.float64():
        gradient, report = kernels.Kernel(fast, hot=True)(jax.devices()[0], x, y, np.int64(50))
    value, slopes = jax.value_and_grad(jarma.loglik)(model.unpack(report.parameters), y)
    close([report.loglik, slopes.mean, slopes.sigma2], [value, 0, 0], atol=1e-10)
    close(-50 * gradient, [slopes.ar[0] / np.cosh(0.4) ** 2, 0, *slopes.ma], rtol=1e-10)


def test_optimised_kernels_equal_unoptimised_ones(monkeypatch):
    plain = jarma.fit(AIR, *AIRLINE)
    monkeypatch.setattr(kernels, "_compiled", {})
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        optimised = jarma.fit(AIR, *AIRLINE)
    finally:
        jax.config.update("jax_disable_most_optimizations", True)
    close(flat((optimised.params, optimised.cov)), flat((plain.params, plain.cov)), rtol=1e-8)
