"""The asymptotic observer, and the base of the estimators that are built on it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import symengine as se
from symengine import Expr

from respirokit.errors import InputError
from respirokit.files import PathLike
from respirokit.keywords import suggesting
from respirokit.model.algebra import value_at
from respirokit.model.model import Model, load_model
from respirokit.observers.balances import ONE, ZERO, derivative, listed, signal_name, slopes
from respirokit.observers.choices import checked
from respirokit.observers.flow import Flow, SymbolicCovariance
from respirokit.observers.observation import Observation
from respirokit.observers.observer import GUESS_ERROR, Observer, by_name, spacing_name
from respirokit.observers.reduction import Reduction, invariant_name
from respirokit.observers.sensor import SensorNoise, Sigma
from respirokit.results import Array

# The covariance adds n (n + 1) / 2 equations.
MOST_WITH_COVARIANCE = 30
_FORGOTTEN = 0.1


def _white_intensity(noise: SensorNoise, spacing: Expr) -> Expr:
    """That of sampled noise over long times, less the 2 variance correlation_time of its slow part."""
    if not noise.slow_variance:
        return noise.white_variance * spacing
    # h coth(h / 2 tau) - 2 tau, by a rational form that is within 2% of the whole and finite at h = 0.
    time = noise.correlation_time
    sampled = spacing**2 * (spacing + 2 * time) / (spacing**2 + 4 * spacing * time + 12 * time**2)
    return noise.white_variance * spacing + noise.slow_variance * sampled


class InvariantObserver(Observer):
    """Integrates the reaction invariants, and whatever a subclass adds, with the measurements as inputs.

    The bands linearise these equations. They carry `initial_sd`, and white noise of `sigma` on samples that
    lie h apart, as an intensity sigma^2 h. Correlated noise is one more variable of the covariance.
    """

    def _prepare(self, reduction: Reduction, initial_sd: Mapping[str, float] | None) -> None:
        self.reduction, model = reduction, self.model
        self._equations = equations = reduction.model.equations(guarded=True)
        self._constants = reduction.model.values
        self._spread = by_name(initial_sd, [*model.states, *model.parameters], "initial_sd")
        self._invariants = {se.Symbol(invariant_name(name)): name for name in reduction.integrated}
        self._changes = {z: equations.derivatives[z.name] for z in self._invariants}
        self._initial = {z: equations.initial[z.name] for z in self._invariants}
        # How an error in all initial guesses at once dies away.
        self._errors = {z: se.Symbol(f"error of {z}") for z in self._invariants}
        self._further_variance: dict[str, Expr] = {}
        self._initial_sd: dict[Expr, Expr] = {}
        self._quantities = {name: equations.outputs[name] for name in reduction.outputs}
        self.units = {name: self._unit(name) for name in reduction.outputs}
        self.settings["initial sd"] = self._spread

    def _rests_on(self) -> set[str]:
        return self._resting

    def _names_in_use(self) -> set[str]:
        used = (*self._changes.values(), *self._initial.values(), *self._quantities.values())
        names = {x.name for expression in used for x in expression.free_symbols}
        return {*names, *self._invariants.values()}

    def _remembered(self, expression: Expr) -> Expr:
        """What is left in an expression of the error of the initial guesses."""
        return se.Add(*(slope * self._errors[z] for z, slope in slopes(expression, self._errors).items()))

    def _add(self, state: Expr, initial: Expr, change: Expr, sd: Expr | None = ZERO) -> None:
        """A further state. One without `sd` is left out of the covariance."""
        self._changes[state], self._initial[state] = change, initial.xreplace(self._initial)
        if sd is not None:
            self._initial_sd[state] = sd.xreplace(self._initial)

    def _put_first(self, quantities: Mapping[str, tuple[Expr, str]]) -> None:
        self._quantities = {name: e for name, (e, _) in quantities.items()} | self._quantities
        self.units = {name: unit for name, (_, unit) in quantities.items()} | self.units

    def _compile(self, extras: Sequence[Expr] = (), estimated: Sequence[str] = ()) -> None:
        uncertain = [
            n for n, sd in self._spread.items() if sd and n in self.model.parameters and n not in estimated
        ]
        self._sources = {se.Symbol(name): self._spread[name] for name in uncertain}
        noisy = {se.Symbol(signal_name(name)): name for name, sd in self.sigma.items() if sd}
        # An uncertain parameter is a state that stays as it is.
        changes = self._changes | {se.Symbol(name): ZERO for name in uncertain}
        self._resting = self._names_in_use()
        self._initial |= {se.Symbol(name): se.Symbol(name) for name in uncertain}
        variables = [*self._invariants, *self._initial_sd, *map(se.Symbol, uncertain)]
        memory, remembered = self._errors, self._remembered
        kept = variables if len(variables) <= MOST_WITH_COVARIANCE else []
        self._slow = slow = {y: self.noise[n] for y, n in noisy.items() if kept and n in self._correlated}
        self._sources |= {
            y: math.sqrt(slow[y].white_variance) if y in slow else self.sigma[n] for y, n in noisy.items()
        }
        self._covariance = covariance = SymbolicCovariance([*kept, *slow])
        noises = [
            (
                _white_intensity(self.noise[name], se.Symbol(spacing_name(name))),
                {x: derivative(changes[x], y) for x in kept},
            )
            for y, name in noisy.items()
        ]
        noises += [(2 * n.slow_variance / n.correlation_time + ZERO, {y: ONE}) for y, n in slow.items()]
        fading = {y: -y / noise.correlation_time for y, noise in slow.items()}
        variances = []
        for name, quantity in self._quantities.items():
            direct = [(slope * self._sources[y]) ** 2 for y, slope in slopes(quantity, noisy).items()]
            carried = covariance.variance(quantity) if covariance.variables else remembered(quantity) ** 2
            variances.append(se.Add(carried, *direct, self._further_variance.get(name, ZERO)))
        if variables and not covariance.variables:
            self._notes += (
                f"With more than {MOST_WITH_COVARIANCE} states, the bands hold only the error of the initial "
                "guesses and the noise of the latest sample.",
            )
        system = (
            changes
            | {e: remembered(changes[z]) for z, e in memory.items()}
            | covariance.changes(changes | fading, noises)
        )
        constants = {name: value for name, value in self._constants.items() if name not in uncertain}
        outputs = [*self._quantities.values(), *variances, *memory.values(), *extras]
        self._flow = Flow(system, outputs, self._inputs, constants)
        self._extras, self._width, self._shown = len(memory), self._flow.width, len(outputs)

    def _start(self, time: float, row: Array) -> Array:
        point = self._point(time, row, self._constants)
        sizes = self._sizes(point)
        errors = {
            z: self._spread.get(name, GUESS_ERROR * sizes[name]) for z, name in self._invariants.items()
        }
        spread = errors | {x: value_at(sd, point) for x, sd in self._initial_sd.items()}
        variables = self._covariance.variables
        matrix = np.diag([spread.get(x, 0.0) ** 2 for x in variables])
        sources = [(source, sd, self._initial) for source, sd in self._sources.items()]
        sources += [(y, math.sqrt(n.slow_variance), self._initial | {y: y}) for y, n in self._slow.items()]
        for source, sd, initial in sources if variables else ():
            along = sd * np.array([value_at(initial.get(x, ZERO).diff(source), point) for x in variables])
            matrix += np.outer(along, along)
        values = [value_at(initial, point) for initial in self._initial.values()]
        return np.concatenate([values, list(errors.values()), self._covariance.packed(matrix)])

    def _advance(self, state: Array, breaks: Array, raw: Array) -> tuple[Array, Array]:
        rows = self._flow.run(state, breaks)
        return rows[-1, self._shown : self._shown + state.size].copy(), rows[:, : self._shown]

    def _review(self, found: Observation, extras: Array) -> Observation:
        errors = np.abs(extras[np.isfinite(extras).all(axis=1), : len(self._invariants)])
        names = list(self._invariants.values())
        left = {
            name: errors[-1, j] / errors[0, j] for j, name in enumerate(names) if len(errors) and errors[0, j]
        }
        left = {
            name: share
            for name, share in left.items()
            if name in found.estimates and name not in self._spread
        }
        texts = []
        if slow := [name for name, share in left.items() if share > _FORGOTTEN]:
            worst = max(left[name] for name in slow)
            what = f"up to {worst:.0%} of the error of the initial guesses remains" if worst < 1.5 else (
                f"the error of the initial guesses has grown up to {worst:.3g} times"
            )  # fmt: skip
            texts.append(
                f"In {listed(slow)}, {what} at the end: only the flow through the reactor washes it out. "
                "Start from measured values, with --set and --initial-sd."
            )
        if negative := [
            n
            for n in names
            if n in found.estimates and np.mean(found.band(n)[1] < -1e-6 * np.abs(found[n])) > 0.1
        ]:
            texts.append(
                f"{listed(negative)} came out below zero. Check the yields, the inputs and the "
                "reaction scheme."
            )
        return found.noting(*texts)


@suggesting
class AsymptoticObserver(InvariantObserver):
    """Estimates the unmeasured states from the yields and the transport, whatever the kinetics.

        dZ/dt = T2 - K2 K1^-1 T1,    x = Z + K2 K1^-1 y

    In one tank the error decays as exp(-integral of D); that speed cannot be tuned. `measured` must show
    every independent reaction, unless `partial` settles for the states that can be had. `initial_sd` gives
    the uncertainty of initial values (by default 50%) and of parameters such as yields (by default none).
    `hold` names inputs that change in steps. Bastin and Dochain (1990); Dochain, Agathos and Vanrolleghem
    (1997).
    """

    method = "asymptotic"

    def __init__(
        self,
        model: Model | PathLike,
        measured: str | Sequence[str],
        *,
        sigma: Sigma | None = None,
        initial_sd: Mapping[str, float] | None = None,
        partial: bool = False,
        hold: str | Sequence[str] = (),
    ) -> None:
        super().__init__(load_model(model), measured, sigma, hold)
        reduction, self._notes = checked(self.model, self.measured, partial)
        if not reduction.outputs:
            raise InputError(
                f"{self.model.name}: with {listed(self.measured)} measured, nothing is left to estimate. "
                "Name fewer with --measured; the others are then compared with their estimates."
            )
        self._prepare(reduction, initial_sd)
        self._compile()
