"""A smooth one-to-one map between valid parameters and unconstrained vectors."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jarma.process.params import ARMA_FIELDS, FIELDS, Params, one_process
from jarma.process.polynomial import AR_SIGN, from_pacf, to_pacf


def unconstrain(params: Params) -> Float[Array, " k"]:
    """The vector of a causal, invertible process; not finite for any other.

    It holds atanh of the partial autocorrelations of ar, ma, sar and sma (Monahan, 1984), then
    mean, beta and log sigma2.

    >>> jarma.unconstrain(jarma.Params(ar=[0.0], mean=2.0)).tolist()
    [0.0, 2.0, 0.0]
    """
    params = one_process(params, 2)
    arma = [jnp.arctanh(to_pacf(AR_SIGN[k] * getattr(params, k))) for k in ARMA_FIELDS]
    return jnp.concatenate([*arma, params.mean[None], params.beta, jnp.log(params.sigma2)[None]])


def _pieces(x: ArrayLike, like: Params) -> dict[str, Array]:
    like, x = one_process(like, 2), jnp.asarray(x, float)
    ends = np.cumsum([getattr(like, name).size for name in FIELDS])
    if x.shape != (ends[-1],):
        raise ValueError(f"Parameters like these need a vector of {ends[-1]}, not shape {x.shape}.")
    return dict(zip(FIELDS, jnp.split(x, ends[:-1]), strict=True))


def constrain(x: ArrayLike, like: Params) -> Params:
    """The inverse of `unconstrain`. Only the shapes of `like` are read.

    >>> jarma.constrain([0.0, 2.0, 0.0], like=jarma.Params(ar=[0.5]))
    Params(ar=[0.], mean=2., sigma2=1.)
    """
    pieces = _pieces(x, like)
    arma = {k: AR_SIGN[k] * from_pacf(jnp.tanh(pieces[k])) for k in ARMA_FIELDS}
    return Params(
        **arma, mean=pieces["mean"][0], beta=pieces["beta"], sigma2=jnp.exp(pieces["sigma2"][0])
    )


def log_jacobian(x: ArrayLike, like: Params) -> Float[Array, ""]:
    """log |det| of the derivative of `constrain`: add it to a log density stated on `Params`.

    The Levinson step at lag j contributes (1 - k)^(j // 2) (1 + k)^((j - 1) // 2) for partial
    autocorrelation k, and tanh another (1 - k)(1 + k).

    >>> float(jarma.log_jacobian([0.0, 2.0, 1.0], like=jarma.Params(ar=[0.5])))
    1.0
    """
    pieces = _pieces(x, like)
    total = pieces["sigma2"][0]
    for name in ARMA_FIELDS:
        lag = np.arange(1, len(pieces[name]) + 1)
        below, above = (np.log(2) - jnp.logaddexp(0, sign * 2 * pieces[name]) for sign in (1, -1))
        total += ((1 + lag // 2) * below + (1 + (lag - 1) // 2) * above).sum()
    return total
