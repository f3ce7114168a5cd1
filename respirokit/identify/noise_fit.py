"""Estimating and choosing the noise by restricted likelihood (Patterson and Thompson, 1971).

A fit absorbs part of slow noise, so residuals understate its correlation. The restricted likelihood
allows for that. With the model linearised at the estimate, and e the generalised residuals,

    -2 log L = log det C + log det(J' C^-1 J) + e' C^-1 e.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dpotrf
from scipy.special import chdtrc

from respirokit.errors import InputError
from respirokit.identify.noise import Noise, Sampling, usual_step
from respirokit.identify.noise_families import (
    HIGHEST_ORDER,
    Family,
    Scales,
    check_name,
    family,
    only,
    proportional,
)
from respirokit.identify.objective import Weighting
from respirokit.identify.problem import Problem
from respirokit.results import Array

# With fewer samples a series, correlation and unequal variances cannot be told from chance.
FEWEST_SAMPLES = 20
# Correlated records are averaged in blocks until they are this short and this rough, but no further than
# the last: only slow noise limits the estimates, and smoothing would otherwise pass for precision.
_MOST_BLOCKS, _ROUGH_ENOUGH, _FEWEST_BLOCKS = 600, 0.9, 80
# A model with many unknowns, such as the times of switched aeration, needs blocks in proportion.
_FEWEST_PER_UNKNOWN = 5
# Blocks have to keep this share of every parameter's effect, if this many of them can.
_LEAST_KEPT, _MOST_SHARP_BLOCKS = 0.5, 2500
_LOOKS_WHITE = 0.05
# Noise this many times the residuals would lie wholly in what the fit absorbs: a guess, not an estimate.
_MOST_HIDDEN = 4.0
# Any small misfit looks like slow proportional noise, so less of that may hide. In its place comes noise
# that is at most this many times slower than the residuals.
_MOST_HIDDEN_RELATIVE, _SLOWER_THAN_SEEN = 2.0, 2.0
# Misfit near the peak also looks like proportional noise, so that needs more than the usual evidence.
_PROPORTIONAL_EVIDENCE = 15.0


@dataclass(frozen=True, eq=False)
class NoiseFit:
    """The noise of each output, and the groups of outputs from which it was estimated."""

    weighting: Weighting
    groups: list["Group"]

    @property
    def scale_known(self) -> bool:
        return any(group.known is not None for group in self.groups)

    def plausible_changes(self, size: float) -> list[Weighting]:
        """The noise moved by `size` standard deviations along each principal axis of its uncertainty."""
        weighting = self.weighting
        return [
            Weighting(
                weighting.problem, weighting.noise | dict.fromkeys(group.outputs, noise), weighting.prediction
            )
            for group in self.groups
            for noise in group.plausible_changes(size)
        ]


def estimate_noise(problem: Problem, errors: Array, earlier: NoiseFit | None = None) -> NoiseFit:
    """The noise that `problem.noise` asks for, from prediction - observed and its derivatives.

    With `earlier`, its families are kept and only their parameters are estimated again.
    """
    prediction = errors[:, 0] + problem.observed
    # An orthonormal basis of what the fit can absorb, then the residuals.
    stacked = np.column_stack([_basis(errors[:, 1:]), errors[:, 0]])
    floor = 1e-16 * float(np.abs(problem.observed).max()) + 1e-150
    if np.abs(stacked[:, -1]).max() <= floor:  # A perfect fit leaves nothing to estimate but rounding.
        stacked[:, -1] = floor * (-1.0) ** np.arange(len(stacked))
    if earlier is None:
        groups = [Group(problem, outputs, stacked, prediction) for outputs in _grouping(problem, errors)]
    else:
        groups = [Group(problem, old.outputs, stacked, prediction, old) for old in earlier.groups]
    for sweep in range(1 if len(groups) == 1 else 3):
        for group in groups:
            others = [other.information() for other in groups if other is not group]
            group.others = np.sum(others, axis=0) if others else None
            if earlier is None and sweep == 0:
                group.choose()
            else:
                group.adopt(group.family, group.optimise(group.family, [list(group.vector)])[1])
    noise = {output: group.noise for group in groups for output in group.outputs}
    return NoiseFit(Weighting(problem, noise, prediction), groups)


def _basis(jacobian: Array) -> Array:
    norms = np.linalg.norm(jacobian, axis=0)
    if not norms.any():
        return jacobian[:, :0]
    left, singular, _ = np.linalg.svd(jacobian[:, norms > 0] / norms[norms > 0], full_matrices=False)
    return left[:, singular > 1e-9 * singular[0]]


def _choice(problem: Problem, output: str) -> str | Noise:
    choice = problem.noise.get(output, "auto") if isinstance(problem.noise, Mapping) else problem.noise
    if not isinstance(choice, Noise):
        check_name(str(choice))
    return choice


def _grouping(problem: Problem, errors: Array) -> list[tuple[str, ...]]:
    """Outputs share one variance under "white", and under "auto" while nothing speaks against it."""
    apart: list[tuple[str, ...]] = [(output,) for output in problem.outputs]
    if not isinstance(problem.noise, str) or len({block.sigma is None for block in problem.blocks}) > 1:
        return apart
    if problem.noise == "white":
        return [problem.outputs]
    residuals = [
        np.concatenate([errors[block.rows, 0] for block in problem.blocks if block.output == output])
        for output in problem.outputs
    ]
    spreads = [float(np.sqrt(np.mean(r**2))) for r in residuals]
    alike = len({problem.model.outputs[o].unit for o in problem.outputs}) == 1 and max(spreads) < 10 * min(
        spreads
    )
    short = max(r.size for r in residuals) < FEWEST_SAMPLES
    return [problem.outputs] if problem.noise == "auto" and alike and short else apart


class Group:
    """The series that share one noise model. `others` is what the other groups know of the parameters."""

    def __init__(
        self,
        problem: Problem,
        outputs: tuple[str, ...],
        stacked: Array,
        prediction: Array,
        old: "Group | None" = None,
    ) -> None:
        self.outputs, self.choice = outputs, _choice(problem, outputs[0])
        self.blocks = [block for block in problem.blocks if block.output in outputs]
        self.raw = [
            stacked[b.rows] if b.sigma is None else stacked[b.rows] / b.sigma[:, None] for b in self.blocks
        ]
        self.levels = [prediction[block.rows] for block in self.blocks]
        self.others: Array | None = None
        self.known = 1.0 if self.blocks[0].sigma is not None else None
        if isinstance(self.choice, Noise) and self.choice.sigma is not None:
            if self.known:
                raise InputError(
                    f"sigma of {outputs[0]} is given twice, in the data and in the noise. Keep one."
                )
            self.known = self.choice.sigma
        self.family: Family = old.family if old else only(Noise())
        self.vector: Array = old.vector if old else np.empty(0)
        self._average(old.window if old else 0.0)
        spread = math.sqrt(sum(float(m[:, -1] @ m[:, -1]) for m in self.matrices) / self.size)
        self.noise: Noise = old.noise if old else Noise(self.known or max(spread, 1e-150))

    def _average(self, window: float) -> None:
        self.window = window
        self.samplings = [Sampling(block.times, window) for block in self.blocks]
        self.matrices = [
            np.ascontiguousarray(s.average(m)) for s, m in zip(self.samplings, self.raw, strict=True)
        ]
        self.size = sum(sampling.size for sampling in self.samplings)

    def _gram(self, noise: Noise) -> tuple[Array, float]:
        """M' C^-1 M and log det C, at sigma = 1."""
        gram, log_det = np.zeros(1), 0.0
        for sampling, matrix, level in zip(self.samplings, self.matrices, self.levels, strict=True):
            if noise.floor is not None:
                scale = sampling.scale(replace(noise, sigma=None), level)
                matrix, log_det = matrix / scale[:, None], log_det + 2 * np.log(scale).sum()
            whitened, part = sampling.decorrelate(noise, matrix)
            gram, log_det = gram + whitened.T @ whitened, log_det + part
        return gram, log_det

    def information(self) -> Array:
        return self._gram(self.noise)[0] / (self.noise.sigma or 1.0) ** 2

    def deviance(self, noise: Noise, sigma: float | None = None) -> tuple[float, float]:
        """-2 log L, and sigma: the most likely one unless it is given."""
        gram, log_det = self._gram(noise)
        rank = len(gram) - 1
        if sigma is None and self.others is not None:
            sigma = self._sigma_beside_others(gram)
        total = gram if sigma is None else gram / sigma**2 + (0.0 if self.others is None else self.others)
        factor, failed = dpotrf(total)
        diagonal = factor.diagonal()
        if 0 < failed <= rank:
            return 1e30, 1.0
        squares = max(diagonal[-1] ** 2 if not failed else 0.0, 1e-30 * total[-1, -1], 1e-300)
        log_det += 2 * float(np.log(diagonal[:-1]).sum())
        if sigma is None:
            left = max(self.size - rank, 1)
            return log_det + left * (1 + math.log(squares / left)), math.sqrt(squares / left)
        return log_det + 2 * self.size * math.log(sigma) + squares, sigma

    def _sigma_beside_others(self, gram: Array) -> float:
        variance = max(gram[-1, -1] / self.size, 1e-300)
        for _ in range(6):
            total = gram / variance + self.others
            inverse = np.linalg.pinv(total[:-1, :-1], hermitian=True)
            combination = np.append(-inverse @ total[:-1, -1], 1.0)
            absorbed = float(np.sum(inverse * gram[:-1, :-1])) / variance
            variance = max(combination @ gram @ combination / max(self.size - absorbed, 0.5), 1e-6 * variance)
        return math.sqrt(variance)

    def optimise(self, chosen: Family, starts: list[list[float]] | None = None) -> tuple[float, Array]:
        from scipy.optimize import minimize

        def deviance(vector: Array) -> float:
            return self.deviance(chosen.build(vector))[0]

        if not chosen.bounds:
            return deviance(np.empty(0)), np.empty(0)
        start = min((np.clip(s, *np.transpose(chosen.bounds)) for s in starts or chosen.starts), key=deviance)
        # Scaled so that a first step of the gradient's length is a sensible one.
        base, scale = deviance(start), math.sqrt(self.size)
        found = minimize(
            lambda v: (deviance(v) - base) / scale, start, method="SLSQP", bounds=chosen.bounds,
            options={"ftol": 0.003 / scale, "eps": 1e-5, "maxiter": 40},
        )  # fmt: skip
        return (base + found.fun * scale, found.x) if found.fun < 0 else (base, start)

    def adopt(self, chosen: Family, vector: Array) -> None:
        self.family, self.vector = chosen, vector
        shape = chosen.build(vector)
        self.noise = replace(shape, sigma=self.known or self.deviance(shape)[1], window=self.window)

    def choose(self) -> None:
        choice = self.choice
        if isinstance(choice, Noise):
            self._average(choice.window)
            self.adopt(only(choice), np.empty(0))
        elif choice == "white":
            self.adopt(self.family, self.vector)
        elif choice == "auto":
            self._choose_automatically()
        else:
            scales = self._scales()
            chosen = (
                proportional(self.family, [], scales) if choice == "proportional" else family(choice, scales)
            )
            if self.size < self.matrices[0].shape[1] + 2 * len(chosen.bounds):
                raise InputError(
                    f"{self.size} measurements are too few to estimate {choice} noise. Use white."
                )
            self.adopt(chosen, self.optimise(chosen)[1])

    def _choose_automatically(self) -> None:
        """The family with the lowest BIC, trying richer ones while the whitened residuals are not white."""
        self.adopt(self.family, self.vector)
        if self.size - self.matrices[0].shape[1] < FEWEST_SAMPLES - 5:
            return
        longest = max(self.blocks, key=lambda block: block.times.size).times
        replicated = np.mean(np.diff(longest) == 0) > 0.2 and np.unique(longest).size < 5 * FEWEST_SAMPLES
        in_sequence = longest.size >= FEWEST_SAMPLES and not replicated
        if in_sequence and longest.size > _MOST_BLOCKS and self._whiteness() > _LOOKS_WHITE / 5:
            in_sequence = False
        if in_sequence:
            self._average_until_rough(longest)
        scales = self._scales()
        best, spread = self.deviance(Noise())
        self.adopt(self.family, self.vector)
        penalty = math.log(self.size)
        steps = np.concatenate([sampling.steps for sampling in self.samplings])
        even = np.mean(np.abs(steps / scales.step - 1) > 0.3) < 0.05
        tiers = [
            ["ar1"],
            ["ar1+white", "oscillation", *["ar2"] * int(even)],
            ["ar1+oscillation", *["ar4"] * int(even)],
        ]
        for tier, names in enumerate(tiers if in_sequence else []):
            # After AR(1) the second tier always runs: a fit hides slow noise from the residuals.
            if tier and not (tier == 1 and self.noise.correlated) and self._whiteness() > _LOOKS_WHITE:
                break
            for name in names:
                rival = family(name, scales)
                if self.size >= 20 * len(rival.bounds):
                    deviance, vector = self.optimise(rival)
                    # Missing a weak AR(1) term costs coverage; keeping an idle one costs next to nothing.
                    score = deviance + penalty * (len(vector) - 1) + 2.0
                    sigma = self.deviance(rival.build(vector))[1]
                    if score < best and sigma < _MOST_HIDDEN * spread:
                        best = score
                        self.adopt(rival, vector)
        if self.known is None and scales.peak > 0:
            rival = proportional(self.family, list(self.vector), scales)
            plain = self.deviance(self.family.build(self.vector))[0]
            if (
                min(self.deviance(rival.build(np.array(s)))[0] for s in rival.starts)
                < plain - _PROPORTIONAL_EVIDENCE
            ):
                deviance, vector = self.optimise(rival)
                self.adopt(rival, vector)
                if self.noise.correlated:
                    self._question_correlation(deviance + penalty * (len(vector) - 2) + 2.0, scales)

    def _question_correlation(self, score: float, scales: Scales) -> None:
        """Unequal variances can pass for correlation, which then has to earn its place again."""
        alone = proportional(only(Noise()), [], scales)
        without, floor = self.optimise(alone)
        if without < score:
            self.adopt(alone, floor)
        elif (self.noise.sigma or 0.0) > _MOST_HIDDEN_RELATIVE * self.deviance(alone.build(floor))[1]:
            # Only as slow as the residuals themselves show, with room for what the fit has absorbed.
            relative = [
                matrix[:, -1] / sampling.scale(alone.build(floor), level)
                for sampling, matrix, level in zip(self.samplings, self.matrices, self.levels, strict=True)
            ]
            seen = -scales.step / math.log(np.clip(_autocorrelation(relative, 1)[1], 0.05, 0.999))
            visible = family("ar1", replace(scales, span=min(2 * _SLOWER_THAN_SEEN * seen, scales.span)))
            rival = proportional(visible, [math.log(seen)], scales)
            self.adopt(rival, self.optimise(rival)[1])

    def _average_until_rough(self, times: Array) -> None:
        unknowns = self.matrices[0].shape[1] - 1
        fewest = max(_FEWEST_BLOCKS, _FEWEST_PER_UNKNOWN * unknowns)
        step, per_block = usual_step(times), math.ceil(times.size / _MOST_BLOCKS)
        while per_block > math.ceil(times.size / _MOST_SHARP_BLOCKS) and self._blurs(per_block * step):
            per_block = math.ceil(per_block / 2)
        while True:
            self._average(per_block * step if per_block > 1 else 0.0)
            correlation = _autocorrelation([matrix[:, -1] for matrix in self.matrices], 1)[1]
            per_block = max(per_block + 1, round(1.3 * per_block))
            limit = _ROUGH_ENOUGH - (0.15 if self.window else 0.0)
            if correlation <= limit or times.size // per_block < fewest:
                return

    def _blurs(self, window: float) -> bool:
        """Whether blocks this long would hide most of what some parameter does, as at a sharp corner."""
        self._average(window)
        parts = zip(self.samplings, self.matrices, self.raw, strict=True)
        kept = sum(len(raw) / sampling.size * m[:, :-1].T @ m[:, :-1] for sampling, m, raw in parts)
        whole = sum(raw[:, :-1].T @ raw[:, :-1] for raw in self.raw)
        return bool(np.size(whole) and np.linalg.eigvalsh(kept - _LEAST_KEPT * whole)[0] < -1e-9)

    def _whiteness(self) -> float:
        """The Ljung-Box p-value of the whitened residuals."""
        series = [
            s.decorrelate(self.noise, m[:, -1:])[0][:, 0]
            for s, m in zip(self.samplings, self.matrices, strict=True)
        ]
        lags = min(20, max(s.size for s in series) // 5)
        correlation = _autocorrelation(series, lags)[1:]
        statistic = (
            self.size * (self.size + 2) * np.sum(correlation**2 / (self.size - np.arange(1, lags + 1)))
        )
        return float(chdtrc(max(lags - self.vector.size, 1), statistic))

    def _scales(self) -> Scales:
        longest = int(np.argmax([sampling.size for sampling in self.samplings]))
        times, residuals = self.samplings[longest].times, self.matrices[longest][:, -1]
        step = usual_step(times)
        span = max(float(np.ptp(times)), step)
        correlation = _autocorrelation([matrix[:, -1] for matrix in self.matrices], HIGHEST_ORDER)
        even = np.interp(np.linspace(times[0], times[-1], times.size), times, residuals)
        power = np.abs(np.fft.rfft(even, 4 * times.size)) ** 2
        frequency = np.fft.rfftfreq(4 * times.size, span / max(times.size - 1, 1))
        # The highest peak, and the highest against a background that falls with frequency.
        usable = frequency >= min(3 / span, frequency[-1])
        periods = {1 / frequency[usable][np.argmax((power * frequency**tilt)[usable])] for tilt in (0, 1, 2)}
        peak = max(float(np.abs(level).max()) for level in self.levels)
        return Scales(step, span, peak, _partial_autocorrelation(correlation), sorted(periods))

    def plausible_changes(self, size: float) -> list[Noise]:
        sigma = self.noise.sigma or 1.0
        if self.known is not None:
            return []
        centre = np.append(self.vector, math.log(sigma))

        def half_deviance(v: Array) -> float:
            return 0.5 * self.deviance(self.family.build(v[:-1]), math.exp(v[-1]))[0]

        steps = 0.01 * np.eye(centre.size)
        middle = half_deviance(centre)
        along = [half_deviance(centre + step) + half_deviance(centre - step) - 2 * middle for step in steps]
        curvature = np.diag(along)
        for i, j in zip(*np.triu_indices(centre.size, 1), strict=True):
            both = half_deviance(centre + steps[i] + steps[j]) + half_deviance(centre - steps[i] - steps[j])
            curvature[i, j] = curvature[j, i] = (both - 2 * middle - along[i] - along[j]) / 2
        values, axes = np.linalg.eigh(curvature / 0.01**2)
        # A flat direction is still confined by the family's bounds.
        moved = centre + size * (axes / np.sqrt(np.maximum(values, 1.0))).T
        return [replace(self.family.build(v[:-1]), sigma=math.exp(v[-1]), window=self.window) for v in moved]


def _autocorrelation(series: list[Array], lags: int) -> Array:
    sums = np.array(
        [sum(float(s[lag:] @ s[: max(s.size - lag, 0)]) for s in series) for lag in range(lags + 1)]
    )
    return sums / sums[0] if sums[0] > 0 else np.eye(1, lags + 1)[0]


def _partial_autocorrelation(correlation: Array) -> Array:
    weights, variance, partial = np.empty(0), 1.0, []
    for k in range(1, correlation.size):
        last = (correlation[k] - weights @ correlation[k - 1 : 0 : -1]) / max(variance, 1e-12)
        weights, variance = np.append(weights - last * weights[::-1], last), variance * (1 - last**2)
        partial.append(last)
    return np.array(partial)
