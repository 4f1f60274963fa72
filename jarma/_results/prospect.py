"""The predictive distribution of one model: its quantiles, its moments and draws from it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from jarma._batching import forecasting
from jarma._batching.filtering import FittedModels
from jarma._batching.rolling import predict_from
from jarma._boxcox.curbed import CurbedBoxCox
from jarma._core.panel import Panel
from jarma._likelihood.noise import NOISES
from jarma._procedures.record import Record
from jarma._results import certainty
from jarma._results.notices import Doubts, lacking_regressors
from jarma._results.support import Floor, Support, before_censoring

_TOUCHING = 3
"""A floor within this many standard errors of a forecast changes the law of its noise."""
# A sum of unit variance is resolved to 0.02 over +-78, which holds the tails of 2.05 df.
_SPACING, _TERMS, _GRID = 0.04, 2048, 8192
_FREQUENCIES = (np.arange(_TERMS) + 0.5) * _SPACING


def small_sample_widening(record: Record, probabilities: np.ndarray) -> np.ndarray:
    """(probability, series) factors for an estimated sigma2.

    As in a regression, they come from the unbiased variance and Student's t.
    """
    from scipy.special import ndtri, stdtrit

    at, estimated = record.model.n_params - 1, record.estimated_alone
    nobs = np.maximum(record.outcome.nobs, 1)
    spare = np.maximum(nobs - estimated[:, :at].sum(1), 1)
    # Both quantiles are zero at the median, so their ratio is taken just beside it.
    beside = np.where(np.abs(probabilities - 0.5) < 1e-4, 0.5001, probabilities)[:, None]
    widening = stdtrit(spare, beside) / ndtri(beside)
    return np.where(estimated[:, at], widening * np.sqrt(nobs / spare), 1)


def responses(record: Record, horizon: int) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """How unit shocks and the error of its state make the forecast errors of each series."""
    future = np.zeros((len(record.lengths), horizon, record.model.regressors))
    return forecasting.responses(record.fitted, record.origin, future, record.workers)


def missing_before(panel: Panel, rows: np.ndarray, cutoffs: np.ndarray) -> np.ndarray:
    """The steps between each cutoff and the last value observed before it; 0 if there is none."""
    places = np.where(panel.is_observed, np.arange(len(panel.values)), -1)
    begin, end = panel.offsets[rows], panel.offsets[rows] + cutoffs - 1
    last = np.maximum.accumulate(places)[np.maximum(end, 0)]
    return np.where((cutoffs > 0) & (last >= begin), end - last, 0)


def _sum_quantiles(
    noise: str, df: float, psi: np.ndarray, sizes: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """(probability, size): standardised quantiles of the sums of so many terms psi_j z_j.

    They come from the characteristic function of the noise.
    """
    known = np.geomspace(1e-4, _TERMS * _SPACING, 800)
    curvature = NOISES[noise].log_characteristic(known, df) / known**2  # Smooth, to interpolate.
    x = (np.arange(_GRID) - _GRID // 2) * (2 * np.pi / _SPACING / _GRID)
    result = np.empty((len(probabilities), len(sizes)))
    for step, size in enumerate(sizes):
        weights = psi[:size] / np.linalg.norm(psi[:size])
        u = weights[np.abs(weights) > 1e-5, None] * _FREQUENCIES
        logs = np.interp(np.abs(u), known, curvature) * u**2
        phi = np.exp((logs.real + 1j * np.sign(u) * logs.imag).sum(0))
        # Gil-Pelaez's inversion formula by the midpoint rule, at every x in one FFT.
        sums = np.fft.fftshift(np.fft.fft(phi / _FREQUENCIES, _GRID)) * np.exp(-0.5j * _SPACING * x)
        cdf = np.maximum.accumulate(0.5 - sums.imag * _SPACING / np.pi)
        result[:, step] = np.interp(probabilities, cdf, x)
    return result


def noise_quantiles(
    record: Record, probabilities: np.ndarray, rows: np.ndarray, leads: np.ndarray
) -> np.ndarray:
    """(probability, ...) quantiles of standardised errors that sum `leads` steps of the noise.

    `rows` ascend, and say which series each lead is of.
    """
    result = np.full((len(probabilities), *leads.shape), np.nan)
    for row, (psi, _) in responses(record, leads.max()).items():
        at = slice(*np.searchsorted(rows, [row, row + 1]))
        sizes, which = np.unique(leads[at], return_inverse=True)
        df = record.fitted.parameters[row, -1]
        result[:, at] = _sum_quantiles(record.noise, df, psi, sizes, probabilities)[:, which]
    return result


@dataclass(frozen=True)
class Prospect:
    """Forecasts as (series, step) arrays. Those from several origins stand side by side."""

    record: Record
    cutoffs: np.ndarray
    """(series, origin): the number of steps before each origin."""
    mean: np.ndarray
    """On the transformed scale, as the standard errors are."""
    stderr: np.ndarray
    unit_stderr: np.ndarray
    """The standard errors that noise of variance 1 alone would give."""
    noise: str
    small_sample: bool
    """Whether quantiles allow for an estimated sigma2."""
    doubts: Doubts = field(default_factory=dict)
    ceiling: np.ndarray | float = np.inf
    """Above it, the way back to the data's units goes on as a straight line."""
    support: Support | None = None
    """With one, `mean` and `stderr` are those of the normal law that it censors."""
    kept: tuple[np.ndarray, np.ndarray] | None = None
    """The mean and the standard error after that censoring, on the transformed scale."""

    @property
    def _horizon(self) -> int:
        return self.mean.size // self.cutoffs.size

    @cached_property
    def _scale(self) -> CurbedBoxCox:
        ceiling = np.broadcast_to(self.ceiling, self.mean.shape)
        return CurbedBoxCox(self.record.boxcox.take((slice(None), None)), ceiling)

    def as_normal(self, small_sample: bool) -> "Prospect":
        """With normal errors. If `small_sample`, they have the 95% interval of Student's t."""
        widening = small_sample_widening(self.record, np.array([0.975])).T if small_sample else 1
        return replace(self, stderr=self.stderr * widening, noise="normal", small_sample=False)

    def curbed(self, ceiling: np.ndarray) -> "Prospect":
        return replace(self, ceiling=ceiling)

    def above(self, floor: Floor) -> "Prospect":
        """With no values below `floor`, and whole ones for counts. The moments stay."""
        boxcox = self._scale.boxcox
        if (support := Support.of(floor, self.record.panel, self.cutoffs, self._horizon)) is None:
            return self
        # A transformation keeps values from being negative by itself.
        plain = np.isnan(boxcox.power)
        bound = np.where(plain | (support.floor > 0), boxcox.apply(support.floor), -np.inf)
        on_scale = support._replace(floor=bound, whole=support.whole & plain)
        (mean, stderr), kept = before_censoring(self.mean, self.stderr, on_scale)
        return replace(self, mean=mean, stderr=stderr, support=support, kept=kept)

    @cached_property
    def _touches_floor(self) -> np.ndarray:
        """For each series. Its noise is then normal, as the censoring assumes."""
        if self.support is None:
            return np.zeros(len(self.mean), bool)
        with np.errstate(invalid="ignore"):
            lowest = self._scale.invert(self.mean - _TOUCHING * self.stderr)
        return np.asarray((lowest < self.support.floor).any(1))

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Before any censoring."""
        from scipy.special import ndtri

        scores = ndtri(probabilities)[:, None, None]
        if self.noise != "normal" and len(probabilities):
            rows = np.arange(len(self.mean))
            missing = missing_before(self.record.panel, rows[:, None], self.cutoffs)
            leads = (missing[..., None] + np.arange(1, self._horizon + 1)).reshape(self.mean.shape)
            own = noise_quantiles(self.record, probabilities, rows, leads)
            scores = np.where(self._touches_floor[:, None], scores, own)
        if self.small_sample:
            scores = scores * small_sample_widening(self.record, probabilities)[..., None]
        return self._scale.invert(self.mean + scores * self.stderr)

    def cdf(self, y: np.ndarray, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """It takes the errors as normal. Where they are zero, it steps up at the forecast."""
        from scipy.special import ndtr

        distance = self._scale.at(rows, steps).apply(y) - self.mean[rows, steps]
        stderr = self.stderr[rows, steps]
        return ndtr(np.where(distance == 0, stderr == 0, distance / stderr))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self._scale.moments(*self.kept or (self.mean, self.stderr))

    def summary(self, probabilities: np.ndarray, point: str) -> tuple[np.ndarray, ...]:
        found = np.concatenate([self._scale.invert(self.mean)[None], self.quantiles(probabilities)])
        found = found if self.support is None else self.support.nearest(found)
        mean, stderr = self.moments()
        return mean if point == "mean" else found[0], stderr, found[1:]

    def draws(
        self, counts: np.ndarray, bootstrap: bool, rng: np.random.Generator
    ) -> Iterator[tuple[int, np.ndarray]]:
        record, horizon, panel = self.record, self.mean.shape[1], self.record.panel
        for row, (psi, loading) in sorted(responses(record, horizon).items()):
            shape, size = (counts[row], len(psi)), 2 * len(psi)
            if self._touches_floor[row]:
                shocks = rng.standard_normal(shape)
            elif bootstrap:
                residuals = record.innovations.rescaled[panel.offsets[row] :][: panel.lengths[row]]
                residuals = residuals[~np.isnan(residuals)]
                residuals = residuals - residuals.mean()
                shocks = rng.choice(residuals, shape) / (residuals.std() or 1)
            else:
                shocks = NOISES[self.noise].draw(rng, shape, df=record.fitted.parameters[row, -1])
            errors = np.fft.irfft(np.fft.rfft(shocks, size) * np.fft.rfft(psi, size), size)
            in_state = rng.standard_normal((counts[row], loading.shape[1])) @ loading.T
            errors = errors[:, len(psi) - horizon : len(psi)] + in_state
            with np.errstate(invalid="ignore"):
                drawn = self.mean[row] + self.stderr[row] / self.unit_stderr[row] * errors
                drawn = self._scale.at(row, slice(None)).invert(drawn)
            yield row, drawn if self.support is None else self.support.nearest(drawn, row)

    def paths(self, count: int, bootstrap: bool, rng: np.random.Generator) -> np.ndarray:
        result = np.full((len(self.mean), count, self.mean.shape[1]), np.nan)
        for row, drawn in self.draws(np.full(len(result), count), bootstrap, rng):
            result[row] = drawn
        return result


def _with_unit_noise(record: Record) -> FittedModels:
    parameters = record.fitted.parameters.copy()
    parameters[:, record.model.n_params - 1] = 1
    return replace(record.fitted, parameters=parameters)


@np.errstate(invalid="ignore")  # A season that was never observed has infinite variance.
def prospect(
    record: Record,
    future: np.ndarray,
    parameter_uncertainty: bool = False,
    regression_uncertainty: bool = False,
) -> Prospect:
    """The forecasts of the next steps, which have (series, horizon, k) regressors."""
    models = _with_unit_noise(record)
    mean, unit = forecasting.predict(models, record.origin, future, record.workers)
    sigma2, doubts = certainty.noise_variance(record)
    stderr, cutoffs = np.sqrt(sigma2)[:, None] * unit, record.lengths[:, None]
    doubts = lacking_regressors(future) | doubts
    stderr[np.isnan(future).any(2)] = np.nan
    added, more = certainty.from_regression(
        record, future, sigma2, stderr**2, regression_uncertainty
    )
    if parameter_uncertainty:
        added = np.maximum(added, certainty.from_parameters(record, future))
    added += certainty.from_outliers(record, cutoffs, stderr**2)
    stderr = np.where(added == 0, stderr, np.sqrt(stderr**2 + added))
    small_sample = parameter_uncertainty or record.search is not None
    return Prospect(record, cutoffs, mean, stderr, unit, record.noise, small_sample, doubts | more)


@np.errstate(invalid="ignore")
def past_prospect(
    record: Record, cutoffs: np.ndarray, horizon: int, known: Record | None = None
) -> Prospect:
    """The forecasts from the steps before (series, origin) `cutoffs`, with the fit's parameters.

    They are NaN where too few values precede an origin to start the filter. The noise is judged by
    the record as it was `known` at the origins, if that is given.
    """
    panel, objective, count = record.scaled_panel, record.fitted.objective, len(cutoffs)
    needed = record.outcome.lost(record.model) + objective.skipped
    ready = panel.before(np.add, panel.is_observed * 1, cutoffs) >= np.maximum(needed, 1)[:, None]
    first = np.where(ready, cutoffs, panel.lengths[:, None]).min(1)
    cutoffs = np.maximum(cutoffs, first[:, None])
    rows, ends = np.repeat(np.arange(count), cutoffs.shape[1]), cutoffs.ravel()
    steps = np.clip(panel.lengths[rows] - ends, 0, horizon)
    _, future = panel.window(rows, ends, steps, (len(rows), horizon))
    if (found := record.outliers) is not None:
        # A forecast knows nothing of the outliers after its origin.
        past = found.steps[rows] < ends[:, None]
        future[..., future.shape[2] - past.shape[1] :] *= past[:, None]
    future = future.reshape(*cutoffs.shape, horizon, -1)
    start = np.minimum(first, record.base.lengths)
    ahead = predict_from(_with_unit_noise(record), panel, start, cutoffs, future, record.workers)
    mean, unit = np.where(ready[..., None], ahead, np.nan).reshape(2, count, -1)
    variance = certainty.noise_variance(known or record)[0][:, None] * unit**2
    stderr = np.sqrt(variance + certainty.from_outliers(record, cutoffs, variance))
    return Prospect(record, cutoffs, mean, stderr, unit, record.noise, record.search is not None)
