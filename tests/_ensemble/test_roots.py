import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from support import close

from jarma._ensemble.roots import rising_roots


def root(function, low, high, guess=None):
    start = np.array([guess or (low + high) / 2, 1, low, high], float)[:, None, None]
    return rising_roots(lambda x, _: function(x), np.arange(1), *start).item()


@given(st.floats(0.01, 0.99), st.floats(0, 60), st.floats(-6, 3), st.floats(0.001, 0.999))
def test_a_quantile_of_two_far_or_unequal_normals(weight, distance, log_scale, probability):
    laws = stats.norm(-5, 1), stats.norm(distance, np.exp(log_scale))

    def excess(x):
        below = weight * laws[0].cdf(x) + (1 - weight) * laws[1].cdf(x)
        return stats.norm.ppf(below) - stats.norm.ppf(probability)

    low, high = sorted(law.ppf(probability) for law in laws)
    found = root(excess, low, high)
    # Between far modes the cdf is flat, so only its value can be compared.
    assert low <= found <= high and abs(excess(found)) < 2e-7
    if weight != probability:
        close(found, optimize.brentq(excess, low - 1e-9, high + 1e-9), atol=1e-4)


def test_a_jump_is_found_exactly():
    for place in (-3.0, 0.0, 0.1, 7.0):
        assert root(lambda x, place=place: np.where(x < place, -1.0, 1.0), -3, 7) == place


def test_a_bracket_may_be_infinite():
    assert root(lambda x: -np.exp(-np.minimum(x, 1)), 0, np.inf) == np.inf
    close(root(lambda x: np.log(x) - 400, 1, np.inf), np.exp(400), rtol=1e-7)
