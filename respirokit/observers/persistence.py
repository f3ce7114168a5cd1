"""How long a signal's noise persists, told from the signal alone, without any model of the reactor.

Over a window, the part of the samples that no cubic follows is noise, as long as the signal is smooth on that
scale. How that part grows with the window's length gives the noise's size and its correlation time.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from respirokit.data.experiment import Series
from respirokit.observers.scatter import noise_level, usual_step
from respirokit.observers.sensor import SensorNoise
from respirokit.results import Array

# An error that lasts over a tenth of the record cannot be told from the signal, or from a fault of the model.
SLOWEST_SHARE = 0.1
# The gain in deviance that earns a further term: chi-square(1) at 5%, for a term that cannot be negative.
WORTH_A_TERM = 2.7
# The loss in deviance at which the data refuse a stated size: chi-square(1) at 0.1%.
REFUSED = 10.8
_FEWEST_SAMPLES, _MOST_WINDOWS, _DEGREE, _LONGER = 40, 2000, 4, 1.6
# Gaussian noise passes this many standard deviations once in 2,000 windows: such a window holds a transient.
_TRANSIENT = 3.5
# No AR(1) noise grows faster with the window's length than a random walk, which has this correlation time.
_RANDOM_WALK = np.array([1e7])
# The signal's own variance grows with these powers of the length: if it has kinks, and if it is smooth.
_SIGNAL_POWERS = (4.0, 9.0)


def sensor_noise(series: Series, stated: float | None = None, over: float = 0.0) -> SensorNoise | None:
    """The noise of a signal. A `stated` size is kept, and only the correlation is estimated.

    A signal that is smooth from sample to sample, as after a logger's filter, gets the white noise that
    averages out as slowly over the time `over`.
    """
    if stated != 0 and (found := _fitted(series, stated)) is not None:
        return found
    level = noise_level(series, over) if stated is None else stated
    return None if level is None else SensorNoise(level)


def _contrasts(times: Array) -> Array:
    """For each row of times, the unit weights that cancel every cubic and see the next power."""
    x = times - times.mean(axis=1, keepdims=True)
    x /= np.abs(x).max(axis=1, keepdims=True) + 1e-300
    before, now = np.zeros_like(x), np.full_like(x, x.shape[1] ** -0.5)
    for _ in range(_DEGREE):
        new = x * now
        for known in (now, before):
            new -= known * (new * known).sum(axis=1, keepdims=True)
        before, now = now, new / (np.linalg.norm(new, axis=1, keepdims=True) + 1e-300)
    return now


def _levels(t: Array, y: Array) -> Array:
    """Rows of a window's length, the variance it shows, and that one's degrees of freedom."""
    rows, length, before = list[tuple[int, float, float]](), _DEGREE + 1, math.inf
    while 4 * length <= t.size:
        stride = max(length // 8, math.ceil(t.size / _MOST_WINDOWS))
        times, values = (sliding_window_view(x, length)[::stride] for x in (t, y))
        off = np.abs((_contrasts(times) * (values - values[:, :1])).sum(axis=1))
        typical = np.median(off) / 0.6745
        if not typical > 1e-12 * np.abs(y).max():
            break
        variance = float(np.mean(off[off < _TRANSIENT * typical] ** 2))
        # Windows overlap, and a contrast changes sign four times: about two in a length are independent.
        freedom = min(2.0 * (t.size - length) / length, off.size)
        chance = math.exp(3 * math.sqrt(2 / freedom))
        rows.append((length, variance, freedom))
        as_walk = variance / _response(length, _RANDOM_WALK).item()
        if as_walk > before * chance:
            break
        length, before = round(_LONGER * length), as_walk
    return np.array(rows).reshape(-1, 3)


def _response(length: int, times: Array) -> Array:
    """The variance that a window shows of unit AR(1) noise, for correlation times in steps."""
    weights = _contrasts(np.arange(length, dtype=float)[None])[0]
    overlaps = np.fft.irfft(np.abs(np.fft.rfft(weights, 2 * length)) ** 2)[1:length]
    return 1 + 2 * np.exp(-np.arange(1, length) / times[:, None]) @ overlaps


def _fitted(series: Series, stated: float | None) -> SensorNoise | None:
    t, y = series.times, series.values
    if t.size < _FEWEST_SAMPLES or not np.ptp(t) or len(levels := _levels(t, y)) < 3:
        return None
    lengths, variances, freedoms = levels.T
    # Noise that outlasts the longest window looks like a random walk in all of them.
    times = np.append(1e-3, np.geomspace(0.4, min(SLOWEST_SHARE * t.size, lengths[-1] / 2), 30))
    shares = np.array([0.0, 0.01, 0.03, 0.06, 0.1, 0.2, 0.3, 0.45, 0.6, 0.75])[:, None, None]
    # The axes are the white share, the correlation time, the signal's part and the level.
    noise = (shares + (1 - shares) * np.column_stack([_response(int(n), times) for n in lengths]))[:, :, None]
    rises = [(lengths / lengths[-1]) ** power for power in _SIGNAL_POWERS]
    signal = np.vstack([np.outer([0.0, *np.geomspace(0.1, 1000, 17)], rise) for rise in rises])
    shapes = noise + noise[..., -1:] * signal
    scales = (variances / shapes) @ freedoms / freedoms.sum()
    free = freedoms.sum() * (1 + np.log(scales)) + np.log(shapes) @ freedoms
    if free[0, 0].min() - free[0].min() < WORTH_A_TERM and free[0, 0].min() - free.min() < 3 * WORTH_A_TERM:
        return SensorNoise(math.sqrt(scales[0, 0, free[0, 0].argmin()]) if stated is None else stated)
    deviances = free
    if stated is not None:
        held = free + freedoms.sum() * (scales / stated**2 - 1 - np.log(scales / stated**2))
        # A stated size that the data contradict would only distort the correlation.
        deviances = held if held.min() - free.min() < REFUSED else free
    mixed = deviances[0].min() - deviances.min() > 2 * WORTH_A_TERM
    share = int(deviances.min(axis=(1, 2)).argmin()) if mixed else 0
    # The likelihood is flat towards long times, so its median is steadier than its peak.
    weights = np.exp((deviances[share, 1:].min() - deviances[share, 1:]) / 2)
    time = int(np.searchsorted(np.cumsum(weights.sum(axis=1)), weights.sum() / 2))
    sigma = math.sqrt(np.average(scales[share, 1 + time], weights=weights[time]))
    return SensorNoise(
        sigma if stated is None else stated, float(times[1 + time]) * usual_step(t), shares.item(share)
    )
