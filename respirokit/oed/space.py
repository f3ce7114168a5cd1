"""The designs that a setup allows, as a unit cube. Decoding a point repairs it to meet the simple limits."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from respirokit.data.experiment import Dose, Experiment, Input
from respirokit.model.expressions import substitute
from respirokit.model.model import Model
from respirokit.oed.choices import TINY, Choice, Cube
from respirokit.oed.dosing import Dosing
from respirokit.oed.format import Bench, Feed, Limits, Range, Setup
from respirokit.oed.plans import Plan, Plans
from respirokit.oed.schedule import Schedule, merged
from respirokit.results import Array


class Space:
    """The free quantities of one experiment, in `free`. `place` names the setup in messages."""

    def __init__(
        self,
        setup: Setup,
        outputs: Sequence[str],
        place: str,
        *,
        model: Model,
        limits: Limits,
        bench: Bench,
        inputs: Mapping[str, Input],
        correlated: bool = False,
        most_searched: float = math.inf,
    ) -> None:
        self.outputs, self._model, self._inputs = tuple(outputs), model, dict(inputs)
        self.cube = cube = Cube(place)
        self.schedule = schedule = Schedule(
            setup, cube, dynamic=bool(model.states), correlated=correlated, most_searched=most_searched
        )
        self.free, self.sampling = cube.free, schedule.sampling
        self.end, self.stride = schedule.end, schedule.stride
        self.dosing = Dosing(schedule, limits, bench)
        self.values = {
            name: cube.choose(name, name, given, f"values.{name}") for name, given in setup.values.items()
        }
        self.feeds = [self._lay_out_feed(i, feed) for i, feed in enumerate(setup.feeds, start=1)]
        self._feed_choices = [c for _, levels, switches in self.feeds for c in (*levels, *switches) if c.free]
        self._measured = (setup.outputs and setup.outputs.count) or len(outputs)
        choosing = self.outputs if self._measured < len(outputs) else ()
        self._output_keys = [cube.add(Choice(f"measuring {name}", "", 0, 1)) for name in choosing]
        self.template = self._template()
        self.time_sds = [entry.time_sd for entry in setup.doses]

    def _lay_out_feed(self, number: int, feed: Feed) -> tuple[Feed, list[Choice], list[Choice]]:
        where, name = f"feed {number}", feed.input
        even = np.linspace(self.schedule.start, self.schedule.end, feed.count + 1)[1:-1].tolist()
        switches = [
            self.schedule.time(
                f"switch {k} of {name}", f"design_switch{number}_{k}", given, f"{where}, switches"
            )
            for k, given in enumerate(feed.switches or [Range(min=t, max=t) for t in even], start=1)
        ]
        levels = [
            self.cube.choose(f"level {k} of {name}", f"design_level{number}_{k}", given, f"{where}, level")
            for k, given in enumerate(feed.level * (feed.count // len(feed.level)), start=1)
        ]
        return feed, levels, switches

    @property
    def only_sampling(self) -> bool:
        """The sampling times are designed, and nothing that changes the trajectory."""
        return bool(self.sampling.count) and not any(choice.key for choice in self.free)

    def _template(self) -> Experiment:
        doses = self.dosing.doses()
        for feed, levels, switches in self.feeds:
            steps = zip(levels[1:], switches, strict=True)
            doses += [Dose(f"set {feed.input}", level.symbol, switch.symbol) for level, switch in steps]
        replaced = {*self.values, *(feed.input for feed, _, _ in self.feeds)}
        inputs = {name: signal for name, signal in self._inputs.items() if name not in replaced}
        return Experiment(
            self.schedule.grid[:: self.stride], doses=doses, inputs=inputs, start=self.schedule.start
        )

    def prepare(self, model: Model) -> Model:
        """With a parameter for every choice. A feed becomes a state that each switch sets."""
        content = model.to_dict()
        parameters = content.setdefault("parameters", {})
        for choice in (*self.dosing.choices, *self._feed_choices):
            parameters[choice.key] = {"value": choice.low, "fixed": True}
        for name, choice in self.values.items():
            if content.get("inputs", {}).pop(name, None):
                parameters[name] = {"value": choice.low, "fixed": True}
        for feed, levels, _ in self.feeds:
            del content["inputs"][feed.input]
            states, first = content.setdefault("states", {}), {feed.input: f"({levels[0].symbol})"}
            for state in states.values():
                state["initial"] = substitute(state.get("initial", "0"), first)
            states[feed.input] = {"initial": first[feed.input]}
            content.setdefault("doses", {})[f"set {feed.input}"] = {feed.input: "amount"}
        return Model(content, model.source)

    def decode(self, points: Array) -> Plans:
        return self._decode(points)[0]

    def _decode(self, points: Array) -> tuple[Plans, dict[str, Array]]:
        """The plans, and the value of every quantity by its key."""
        ends = self.schedule.ends.at(points)
        excess: dict[str, Array] = {}
        found = {name: choice.at(points) for name, choice in self.values.items()}
        found |= self.dosing.decode(points, ends, excess)
        for feed in self.feeds:
            found |= self._decode_feed(*feed, points, ends, excess)
        times = weights = measured = None
        if self.sampling.count:
            times, weights = self.schedule.decode(points)
        elif self.schedule.ends.free:
            weights = (self.template.times <= ends[:, None]).astype(float)
        if self._output_keys:
            keys = points[:, [choice.column for choice in self._output_keys]]
            measured = (np.argsort(np.argsort(-keys, kind="stable")) < self._measured).astype(float)
        settings = {c.key: found[c.key] for c in (*self.values.values(), *self._feed_choices)}
        settings |= self.dosing.settings(found)
        return Plans(len(points), settings, times, weights, measured, ends, excess), found

    def _decode_feed(
        self, feed: Feed, levels: list[Choice], switches: list[Choice], points: Array, ends: Array,
        excess: dict[str, Array],
    ) -> dict[str, Array]:  # fmt: skip
        edges = np.column_stack(
            [np.full(len(points), self.schedule.start), *(s.at(points) for s in switches)]
        )
        edges = np.maximum.accumulate(edges, axis=1)
        late = [column - switch.high for switch, column in zip(switches, edges.T[1:], strict=True)]
        if late:
            excess[f"the order of the switches of {feed.input}"] = np.max(late, axis=0) / self.schedule.span
        heights = np.column_stack([level.at(points) for level in levels])
        if feed.total is not None:
            lengths = np.diff(np.minimum(edges, ends[:, None]), axis=1, append=ends[:, None])
            lows = np.array([level.low for level in levels])
            above = np.maximum(((heights - lows) * lengths).sum(axis=1), 1e-300)
            heights = lows + (heights - lows) * np.clip((feed.total - lengths @ lows) / above, 0, 1)[:, None]
            heights = np.column_stack([level.rounded(h) for level, h in zip(levels, heights.T, strict=True)])
            over = (heights * lengths).sum(axis=1) - feed.total
            excess[f"the total of {feed.total:g} for {feed.input}"] = over / (abs(feed.total) or 1.0) - TINY
        choices = zip((*levels, *switches), (*heights.T, *edges.T[1:]), strict=True)
        return {choice.key: column for choice, column in choices}

    def shown(self, points: Array, choice: Choice) -> Array:
        """The value of a free quantity at each point, after the repairs."""
        if choice in self.free[self.schedule.samples]:
            ranks = np.sum(points[:, self.schedule.samples] < points[:, [choice.column]], axis=1)
            return self.schedule.decode(points)[0][np.arange(len(points)), ranks]
        return self._decode(points)[1][choice.key] if choice.key else choice.at(points)

    def plan(self, point: Array) -> Plan:
        plans, found = self._decode(point[None])
        schedule, shares = self.schedule, None
        end = float(schedule.ends.at(point[None])[0])
        times = schedule.grid if plans.times is None else plans.times[0]
        if plans.weights is not None and self.sampling.weights:
            times, shares = merged(times, plans.weights[0] / times.size, 1e-4 * schedule.span)
        elif schedule.ends.free:
            times = times[times <= end]
        outputs = self.outputs
        if plans.measured is not None:
            outputs = tuple(name for name, taken in zip(outputs, plans.measured[0], strict=True) if taken)
        chosen = {key: float(column[0]) for key, column in found.items()}
        return self._plan(chosen, self.dosing.doses(chosen), times, outputs, end, shares)

    def even(self, doses: int | None = None) -> Array:
        """The most substrate and time, with the switches and the first `doses` evenly spaced."""
        schedule, point = self.schedule, np.full(len(self.free), 0.5)
        amounts = self.dosing.amounts
        point[[c.column for c in amounts if c.free]] = 0.0
        point[[c.column for c in (schedule.ends, *amounts[:doses]) if c.free]] = 1.0
        opening = Choice("", "", schedule.start, schedule.start)
        for times in (self.dosing.times[:doses], *([opening, *switches] for _, _, switches in self.feeds)):
            for k, time in enumerate(times):
                if time.free:
                    wanted = times[0].low + (schedule.end - times[0].low) * k / len(times)
                    point[time.column] = np.clip((wanted - time.low) / (time.high - time.low), 0, 1)
        point[schedule.samples] = np.linspace(0, 1, self.sampling.count or 0)
        return point

    def guesses(self) -> Array:
        """Sensible points to start from: `even`, and the same with fewer doses."""
        return np.array([self.even(count or None) for count in range(max(len(self.dosing.amounts), 1))])

    def plain(self) -> Plan:
        """What one would do without a design: all substrate at once, even feeding, evenly spaced samples."""
        known = self._model.values | {name: given.value for name, given in self._model.inputs.items()}
        chosen = {key: float(column[0]) for key, column in self._decode(self.even()[None])[1].items()}
        chosen |= {name: min(max(known[name], c.low), c.high) for name, c in self.values.items()}
        timed = list(zip(self.dosing.doses(chosen), self.dosing.times, strict=True))
        sums: dict[tuple[str, float], Dose] = {}
        for dose, time in timed:
            earliest = min(t.low for other, t in timed if other.state == dose.state)
            key = (dose.state, earliest if time.free else time.low)
            before = sums.get(key, replace(dose, amount=0.0, time=key[1]))
            sums[key] = replace(before, amount=float(before.amount) + float(dose.amount))
        doses = list(sums.values())
        return self._plan(chosen, doses, self.schedule.grid, self.outputs[: self._measured], self.end)

    def _plan(
        self, chosen: Mapping[str, float], doses: Sequence[Dose], times: Array, outputs: tuple[str, ...],
        end: float, shares: Array | None = None,
    ) -> Plan:  # fmt: skip
        inputs: dict[str, Input | float] = dict(self._inputs)
        inputs |= {name: chosen[name] for name in self.values if name in self._model.inputs}
        for feed, levels, switches in self.feeds:
            edges = [self.schedule.start, *(chosen[switch.key] for switch in switches)]
            inputs[feed.input] = Input(edges, [chosen[level.key] for level in levels], "step")
        values = {name: chosen[name] for name in self.values if name not in self._model.inputs}
        given = sorted((dose for dose in doses if dose.amount), key=lambda dose: float(dose.time))
        experiment = Experiment(times, doses=given, inputs=inputs, values=values, start=self.schedule.start)
        unused = tuple(dose for dose in doses if not dose.amount)
        return Plan(experiment, outputs, end, shares, self.sampling.count or 0, unused)
