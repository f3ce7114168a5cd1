"""The sample share or dose, the duration and the aeration that determine a test's answers best."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np

from respirokit.errors import InputError, SimulationError, unknown_name
from respirokit.identify.intervals import NO_EFFECT, NOT_IDENTIFIABLE, ON_BOUND
from respirokit.model.expressions import names_in
from respirokit.oed import Design
from respirokit.oed.assessment import Assessment
from respirokit.oed.designing import as_plan
from respirokit.oed.protocol import listed, moment, percent, with_unit
from respirokit.oed.resolving import resolve
from respirokit.oed.scoring import Memory
from respirokit.oed.study import Study
from respirokit.parallel.task import one_blas_thread
from respirokit.respirometry.design.command import analyse_command
from respirokit.respirometry.design.limits import (
    PLACE,
    RESTS_ON_A_MISFIT,
    WEIGHT_OF_TARGET,
    Allowance,
    round_step,
    weakest,
)
from respirokit.respirometry.design.rehearsal import Choice, Limits, Rehearsal, Rehearsed, Timer
from respirokit.respirometry.lab_tests import TESTS
from respirokit.respirometry.respirogram import Respirogram
from respirokit.results import show

# The share that is usually taken, and with which a design is compared.
USUAL_SHARE = 0.1
# Beyond this share the sample's own biomass counts, and beyond this multiple of the dose the fitted kinetics
# are a guess.
_MOST_SHARE, _MOST_TOTAL = 0.6, 3.0
_SHARES = (0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.8)
_MULTIPLES = (0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 5.0)
_LONGER = (0.5, 0.75, 1.0, 1.5, 2.0)
# A longer record is always more precise. Twice the time has to cut the variance by this factor.
_WORTH_TWICE_THE_TIME = 1.6
# Shares of the peak uptake that are left at the end: below the first the baseline is seen, and above the
# second even the choice of model is open.
_FINISHED, _UNFINISHED = 0.02, 0.1
# As in a design file: the choices lie too far apart to need tight tolerances.
_EFFORT = 0.4
# In mg/L: the lower limit's distance from the lowest DO, and the upper limit's from saturation.
_ABOVE_LOWEST, _BELOW_SATURATION = (1.0, 2.0, 3.0), (1.0, 2.0, 3.0)


def takes_a_schedule(entry: Respirogram, asked: bool) -> bool:
    """Whether the next experiment is a schedule of doses. Options of a schedule have `asked` for one."""
    test = TESTS[entry.test]
    possible = entry.instrument in ("aerated", "rate") and not (test.slow or test.phased)
    if asked and not possible:
        raise InputError(
            f"After {test.description} ({entry.instrument}), the design has one dose and stands alone. "
            "Its limits are --share, --total, --duration, --lowest-do and --target."
        )
    return possible and (asked or not (test.aim or "sample_share" in entry.bench))


def next_test(entry: Respirogram, allowed: Allowance, target: str | None, seed: int) -> Design:
    if entry.answers.keys() & {"BMP", "gas"}:
        raise InputError(
            "A methane potential is measured, not fitted, so there is nothing to design. Run three bottles "
            "and three blanks until they gain less than 1% a day for three days."
        )
    with one_blas_thread():
        return _Planner(entry, allowed, target, seed).design()


class _Planner:
    def __init__(self, entry: Respirogram, allowed: Allowance, target: str | None, seed: int) -> None:
        self.entry, self.allowed, self.seed, self.test = entry, allowed, seed, TESTS[entry.test]
        self.rehearsal = Rehearsal(entry)
        if allowed.share is not None and not self.rehearsal.share:
            raise InputError("--share needs the earlier sample's share. Analyse it with --sample-share.")
        self.study = self._study(target)
        self.rehearsed, self.assessed = cache(self._rehearse), cache(self._assess)
        share = self.rehearsal.share
        self.against_usual = bool(self.test.dilutes and share and share < 1)
        self.plain = self.rehearsal.with_share(USUAL_SHARE) if self.against_usual else self.rehearsal.repeat()

    def _study(self, target: str | None) -> Study:
        entry, model, fit = self.entry, self.rehearsal.model, self.entry.fit
        own = [name for name in model.free if name in entry.kinetic[entry.verdict.best]]
        own = own or [name for name in model.free if name == "OUR_end"]
        # What the record did not show of the instrument, the next one will not show either.
        unseen = (ON_BOUND, NO_EFFECT, NOT_IDENTIFIABLE)
        others = [
            name for name in model.free if name not in own and fit.parameters[name].status not in unseen
        ]
        answers = entry.candidates[entry.verdict.best].answers
        behind = {name: [p for p in own if p in names_in(a.expression)] for name, a in answers.items()}
        targets = {name: found for name, found in behind.items() if found} | {name: [name] for name in own}
        if not own:
            raise InputError(f"{model.name} has no parameter that another experiment could tighten.")
        if target is not None and target not in targets:
            raise unknown_name("answer or parameter", target, targets, "--target")
        self.target = target or (self.test.aim if self.test.aim in targets else weakest(fit, own))
        share, dose = self.rehearsal.share, self.allowed.dose
        keys = {
            "model": model,
            "noise": dict(fit.noise),
            "estimate": [*own, *others],
            "nuisance": others,
            "criterion": {"Ds": WEIGHT_OF_TARGET, "D": 1 - WEIGHT_OF_TARGET},
            "interest": targets[self.target],
            "duration": self.rehearsal.duration,
            "sampling": {"interval": self.rehearsal.interval},
            "bench": {"dose": 100 * share, "unit": "%"} if share else {"dose": dose, "unit": "mg/L"},
            "effort": _EFFORT,
        }
        return resolve(keys, PLACE, Path(), [], None, {}, self.seed)

    def _rehearse(self, choice: Choice) -> Rehearsed:
        return self.rehearsal.run(choice, self.allowed.lowest_do)

    def _assess(self, choice: Choice) -> Assessment:
        return Assessment(self.study, [as_plan(self.rehearsed(choice).experiment, self.study)], Memory())

    def _halves(self, choice: Choice) -> bool:
        """Whether the target's variance is at most half of that in the plain test."""
        ours, theirs = (
            max(self.assessed(one).relative_sd(0)[name] for name in self.study.aimed(0))
            for one in (choice, self.plain)
        )
        return math.isfinite(ours) and 2 * ours**2 <= theirs**2

    def _merit(self, choice: Choice) -> tuple[float, bool, int, float]:
        """In this order: enough oxygen, an end within the record, a gain at all, precision for the time."""
        try:
            run = self.rehearsed(choice)
        except SimulationError:
            return -math.inf, False, 0, -math.inf
        if (short := run.lowest_do - self.allowed.lowest_do) < 0:
            return short, False, 0, -math.inf
        score = sum(self.study.weights[name] * x for name, x in self.assessed(choice).scores.items())
        cost = math.log(_WORTH_TWICE_THE_TIME) * math.log2(run.experiment.times[-1] / self.rehearsal.duration)
        finished = self.test.slow or self.test.phased or run.left < _FINISHED
        plain = self.assessed(self.plain).scores
        no_worse = all(not x < plain[name] - 1e-3 for name, x in self.assessed(choice).scores.items())
        gains = 2 * (self.against_usual and self._halves(choice)) + no_worse
        return 0.0, finished, gains, score - cost if math.isfinite(score) else -math.inf

    def _amounts(self) -> list[float]:
        share, allowed = self.rehearsal.share, self.allowed
        if share and share < 1:
            most = min(allowed.share or max(_MOST_SHARE, share), (allowed.total or math.inf) * share, 0.95)
            return [one / share for one in sorted({*_SHARES, share, most}) if one <= most]
        if share or self.test.slow or self.test.phased:
            return [1.0]
        most = allowed.total or _MOST_TOTAL
        return [one for one in sorted({*_MULTIPLES, most}) if one <= most]

    def _durations(self) -> list[float]:
        earlier, rest, most = self.rehearsal.duration, self.rehearsal.dose_time or 0.0, self.allowed.duration
        step, fewest = round_step(earlier / 20), self.test.fewest_rows * self.rehearsal.interval
        if most is not None and most < rest + fewest:
            raise InputError(f"--duration {most:g} leaves too few readings after the dose. Lengthen it.")
        # How far a slow curve is extrapolated does not show in its predicted precision.
        factors = [factor for factor in _LONGER if factor >= 1 or not self.test.slow]
        found = {step * math.ceil((rest + factor * (earlier - rest)) / step) for factor in factors}
        return sorted({min(one, most or one) for one in found | {most or max(found)} if one >= rest + fewest})

    def _aerations(self) -> Sequence[Limits | Timer | None]:
        earlier = self.rehearsal.aeration
        if isinstance(earlier, Timer):
            step = round_step(earlier.period / 8)
            period = step * round(earlier.period / step)
            pairs = product((period, 2 * period), (earlier.spell / earlier.period, 0.3, 0.5, 0.7))
            return [Timer(p, step * max(round(p * share / step), 1)) for p, share in pairs]
        if earlier is None:
            return [None]
        top = math.floor(2 * self.rehearsal.model.values["DO_sat"]) / 2
        pairs = product(_ABOVE_LOWEST, _BELOW_SATURATION)
        found = [Limits(self.allowed.lowest_do + up, top - down) for up, down in pairs]
        return sorted((one for one in found if one.high - one.low >= 1), key=lambda one: -one.low) or [
            earlier
        ]

    def _best(self) -> Choice:
        """The amount and the duration together, and the aeration in turn with them."""
        aerations = self._aerations()
        best = Choice(1.0, self.rehearsal.duration, aerations[0])
        for _ in range(1 + (len(aerations) > 1)):
            pairs = product(self._amounts(), self._durations())
            best = max((Choice(*pair, best.aeration) for pair in pairs), key=self._merit)
            best = max((replace(best, aeration=one) for one in aerations), key=self._merit)
        if self._merit(best)[0] < 0:
            raise InputError(
                f"No such test keeps DO above {self.allowed.lowest_do:g} mg/L. Use more air or less sludge, "
                "or lower --lowest-do."
            )
        return best

    def design(self) -> Design:
        best = self._best()
        found, before = self.assessed(best), self.assessed(self.plain)
        study = replace(self.study, notes=(*self.study.notes, *self._notes(best)))
        name = f"a {percent(USUAL_SHARE)} sample" if self.against_usual else "a repeat"
        settings = self._settings(best)
        return Design(
            study, found, before, name, self.seed, np.empty(0), None, self._steps(settings), settings
        )

    def _settings(self, best: Choice) -> dict[str, float]:
        share, dose, rest = self.rehearsal.share, self.allowed.dose, self.rehearsal.dose_time
        found = {"duration": float(self.rehearsed(best).experiment.times[-1])}
        if share:
            found["sample_share"] = round(share * best.amount, 6)
        elif rest is not None and not self.test.slow:
            found |= {"dose_multiple": best.amount} | ({"dose": round(dose * best.amount, 6)} if dose else {})
        if isinstance(best.aeration, Limits):
            found |= {"air_on_below": best.aeration.low, "air_off_above": best.aeration.high}
        elif best.aeration:
            found |= {"air_period": best.aeration.period, "air_on_for": best.aeration.spell}
        return found

    def _steps(self, settings: dict[str, float]) -> tuple[str, ...]:
        unit, rest = self.entry.time_unit, self.rehearsal.dose_time or 0.0
        steps = [
            "Aerate the vessel to near saturation, then start with the air off."
        ] * self.rehearsal.is_switched
        if "air_on_below" in settings:
            low, high = settings["air_on_below"], settings["air_off_above"]
            steps.append(
                f"Switch the air on at {show(low)} mg/L and off at {show(high)} mg/L, and log its state."
            )
        elif "air_period" in settings:
            spell, period = (moment(settings[key], unit) for key in ("air_on_for", "air_period"))
            steps.append(f"Switch the air on for the last {spell} of every {period}, and log its state.")
        every = with_unit(self.rehearsal.interval, unit, 3)
        steps.append(f"Log every {every}, for {moment(float(show(settings['duration'], 3)), unit)}.")
        when, options = (
            f"At {moment(rest, unit)}" if rest else "At the start",
            ["--pulse TIME"] * bool(rest),
        )
        if "sample_share" in settings:
            steps.append(
                f"{when}, add sample to make up {percent(settings['sample_share'])} of the final volume."
            )
            options.append(f"--sample-share {show(settings['sample_share'])}")
        elif "dose" in settings:
            steps.append(f"{when}, add {show(settings['dose'])} mg/L of the substrate.")
            options.append(f"--dose {show(settings['dose'])}")
        elif "dose_multiple" in settings:
            steps.append(f"{when}, add {percent(settings['dose_multiple'])} of the earlier dose.")
        noted = ", with the time that you noted" * bool(rest)
        command = analyse_command(self.entry, "--test", self.test.name, *options)
        return (*steps, f"Analyse it{noted}: {command}")

    def _notes(self, best: Choice) -> Iterator[str]:
        entry = self.entry
        if not entry.verdict.fits_data:
            yield RESTS_ON_A_MISFIT.format(entry.verdict.best)
        if entry.verdict.rivals:
            rivals = listed(list(entry.verdict.rivals))
            yield f"The design takes {entry.verdict.best} to be true, but the record also fits {rivals}."
        if self.test.dilutes and not self.rehearsal.share:
            yield "The design leaves out that more sample dilutes the sludge. Analyse with --sample-share."
        if not (self.test.slow or self.test.phased) and self.rehearsed(best).left > _UNFINISHED:
            yield "The uptake does not return to its baseline in time. Allow a longer --duration."
        if self.rehearsed(self.plain).lowest_do < self.allowed.lowest_do:
            yield f"The comparison is with a test whose DO falls below {self.allowed.lowest_do:g} mg/L."
        if self.against_usual and not self._halves(best):
            measured = "a measured kLa, " * ("kLa" in self.study.candidates[0].names)
            yield (
                f"No test within these limits halves the variance of {self.target} against a "
                f"{percent(USUAL_SHARE)} sample. That takes replicates, {measured}or less noise."
            )
