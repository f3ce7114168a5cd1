"""The Kalman filter and smoother of a linear model whose sensors have correlated noise."""

import math

import numpy as np
from numba import njit

from respirokit.results import Array


@njit(cache=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})
def innovate(
    transitions: Array,
    kicks: Array,
    pushes: Array,
    gradients: Array,
    misses: Array,
    decays: Array,
    noise: Array,
    prior: Array,
    shares: Array,
    innovations: Array,
    gains: Array,
) -> float:
    """Filter several columns of data with the same gains, and return the sum of the log variances.

    Into row k, x becomes transitions[k] x + pushes[k] + a kick of covariance sum(shares * kicks[k]). Sensor
    j then gives misses[k, j] = gradients[k, j] x + slow noise + white noise, whose variances are noise[0, j]
    and noise[1, j]. The slow noises follow the states in x, and shrink by decays[k]. `innovations` gets
    the normalised ones, and `gains` the gains and then the innovation's standard deviation.
    """
    rows, sensors, states = gradients.shape
    size, columns = states + sensors, misses.shape[2]
    x, moved = np.zeros((size, columns)), np.empty((states, columns))
    p, half, reach = np.zeros((size, size)), np.empty((states, size)), np.empty(size)
    for a in range(size):
        p[a, a] = prior[a] if a < states else noise[0, a - states]
    logs = 0.0
    for k in range(rows):
        for a in range(states):
            for c in range(columns):
                moved[a, c] = pushes[k, a, c]
            for b in range(size):
                half[a, b] = 0.0
            for i in range(states):
                entry = transitions[k, a, i]
                if entry != 0:
                    for c in range(columns):
                        moved[a, c] += entry * x[i, c]
                    for b in range(size):
                        half[a, b] += entry * p[i, b]
        for a in range(states):
            for c in range(columns):
                x[a, c] = moved[a, c]
            for b in range(a + 1):
                total = shares[0] * kicks[k, 0, a, b] + shares[1] * kicks[k, 1, a, b]
                for i in range(states):
                    total += half[a, i] * transitions[k, b, i]
                p[a, b] = p[b, a] = total
            for j in range(sensors):
                p[a, states + j] = p[states + j, a] = half[a, states + j] * decays[k, j]
        for j in range(sensors):
            for c in range(columns):
                x[states + j, c] *= decays[k, j]
            for i in range(sensors):
                p[states + j, states + i] *= decays[k, j] * decays[k, i]
            p[states + j, states + j] += noise[0, j] * (1 - decays[k, j] ** 2)
        for j in range(sensors):
            if misses[k, j, 0] == np.inf:
                continue
            for a in range(size):
                total = p[a, states + j]
                for i in range(states):
                    total += p[a, i] * gradients[k, j, i]
                reach[a] = total
            variance = reach[states + j]
            for i in range(states):
                variance += reach[i] * gradients[k, j, i]
            variance = max(variance, 0.0) + noise[1, j]
            logs += math.log(variance)
            deviation = math.sqrt(variance)
            gains[k, j, size] = deviation
            for c in range(columns):
                total = misses[k, j, c] - x[states + j, c]
                for i in range(states):
                    total -= gradients[k, j, i] * x[i, c]
                innovations[k, j, c] = total / deviation
            for a in range(size):
                gain = reach[a] / variance
                gains[k, j, a] = gain
                for c in range(columns):
                    x[a, c] += gain * deviation * innovations[k, j, c]
                for b in range(a + 1):
                    p[a, b] = p[b, a] = p[a, b] - gain * reach[b]
    return logs


def smoothed(
    transitions: Array,
    kicks: Array,
    pushes: Array,
    gradients: Array,
    decays: Array,
    prior: Array,
    innovations: Array,
    gains: Array,
) -> Array:
    """The likeliest states given all rows, by the fast smoother of Durbin and Koopman."""
    pulls = _pulls(transitions, gradients, decays, innovations, gains)
    steps = pushes + np.einsum("kab,kb->ka", kicks, pulls)
    steps[0] += prior * pulls[0]
    return _path(transitions, steps)


@njit(cache=True, error_model="numpy")
def _pulls(transitions: Array, gradients: Array, decays: Array, innovations: Array, gains: Array) -> Array:
    rows, sensors, states = gradients.shape
    pull, pulls = np.zeros(states + sensors), np.empty((rows, states))
    for k in range(rows - 1, -1, -1):
        for j in range(sensors - 1, -1, -1):
            if gains[k, j, -1] > 0:
                left = innovations[k, j] / gains[k, j, -1]
                for a in range(pull.size):
                    left -= gains[k, j, a] * pull[a]
                for a in range(states):
                    pull[a] += left * gradients[k, j, a]
                pull[states + j] += left
        for a in range(states):
            pulls[k, a], pull[a] = pull[a], 0.0
        for a in range(states):
            for b in range(states):
                pull[a] += transitions[k, b, a] * pulls[k, b]
        for j in range(sensors):
            pull[states + j] *= decays[k, j]
    return pulls


@njit(cache=True)
def _path(transitions: Array, steps: Array) -> Array:
    for k in range(1, steps.shape[0]):
        for a in range(steps.shape[1]):
            for b in range(steps.shape[1]):
                steps[k, a] += transitions[k, a, b] * steps[k - 1, b]
    return steps
