"""Data and helpers that several test files share."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from scipy.signal import lfilter

import jarma

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
R = json.loads((DATA / "r_figures.json").read_text())
HURON = jarma.datasets.lake_huron()
AIR = np.log(jarma.datasets.airline_passengers())
AIRLINE = (0, 1, 1), (0, 1, 1, 12)
ARMA11 = (1, 0, 1)


def arma(seed, n, ar=(0.6,), ma=(0.3,), mean=0.0, count=None, noise=None):
    """Simulated with SciPy, after a burn-in."""
    rng = np.random.default_rng(seed)
    shape = (n + 300,) if count is None else (count, n + 300)
    z = rng.normal(size=shape) if noise is None else noise(rng, shape)
    return mean + lfilter([1, *ma], [1, *np.negative(ar)], z)[..., -n:]


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def close(actual, expected, atol=0.0, rtol=0.0):
    np.testing.assert_allclose(actual, expected, atol=atol, rtol=rtol)


def numeric_hessian(function, x, steps):
    moves = np.diag(steps)
    return np.array(
        [
            [
                function(x + u + v)
                - function(x + u - v)
                - function(x - u + v)
                + function(x - u - v)
                for v in moves
            ]
            for u in moves
        ]
    ) / (4 * np.outer(steps, steps))


def python(program, **options):
    """Run a program in a new interpreter, and return what it prints."""
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
