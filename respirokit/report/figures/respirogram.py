"""A respirogram with every fit, the residuals, and the verdict's weights."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from respirokit.report.figures.fit import dots
from respirokit.report.figures.style import DATA_COLOUR, colour, draw, gallery, label, panels, thinned
from respirokit.respirometry.analysis import Analysis
from respirokit.respirometry.lab_tests import TESTS
from respirokit.respirometry.read.totals import GAS
from respirokit.respirometry.respirogram import Respirogram
from respirokit.results import show
from respirokit.structure.verdict import Verdict

_MOST_FILES, _MOST_VESSELS = 12, 24


def signal_label(pulse: Respirogram) -> str:
    if pulse.kind == "cumulative":
        unit = pulse.fit.model.outputs[pulse.fit.problem.outputs[0]].unit
        return "gas made (mL)" if unit == GAS else "oxygen used (mg/L)"
    return "DO (mg/L)" if pulse.kind == "do" else f"OUR (mg/L/{pulse.time_unit})"


def shows_rate(pulse: Respirogram) -> bool:
    """Whether the uptake rate says more than the signal that was logged."""
    test = TESTS[pulse.test]
    return pulse.kind in ("do", "cumulative") and not (test.slow or test.phased)


def _draw_record(ax: Axes, pulse: Respirogram, names: list[str], palette: list[str]) -> None:
    dots(ax, pulse.time[~pulse.spikes], pulse.values[~pulse.spikes], label="data")
    if pulse.spikes.any():
        ax.plot(
            pulse.time[pulse.spikes],
            pulse.values[pulse.spikes],
            "x",
            color="black",
            ms=5,
            label="spike, left out",
        )
    for name in names:
        fit, best = pulse.fits[name], name == pulse.verdict.best
        times = fit.problem.blocks[0].times
        keep, text = (
            thinned(times.size),
            f"{name} ({'chosen' if pulse.selected else 'closest'})" if best else name,
        )
        ax.plot(
            times[keep] + pulse.origin, fit.fitted[keep], "-" if best else "--", label=label(text),
            color=colour(palette.index(name)),
            linewidth=1.8 if best else 1.1, zorder=4 if best else 3,
        )  # fmt: skip
    for time in pulse.dose_times:
        ax.axvline(time, color=DATA_COLOUR, linewidth=0.8, linestyle=":")
    ax.set(xlabel=f"time ({pulse.time_unit})", ylabel=signal_label(pulse))


@draw.register
def _record(pulse: Respirogram) -> Figure:
    with_rate = shows_rate(pulse)
    figure, axes = panels(1 + with_rate, height=3.1 if with_rate else 4.2, sharex=True)
    _draw_record(axes[0], pulse, list(pulse.compared), list(pulse.compared))
    if with_rate:
        problem = pulse.fit.problem
        time, measured = pulse.exogenous(problem.blocks[0].times, problem.observed)
        dots(axes[1], time + pulse.origin, measured)
        shade = colour(list(pulse.compared).index(pulse.verdict.best))
        axes[1].plot(
            time + pulse.origin, pulse.exogenous(problem.blocks[0].times, pulse.fit.fitted)[1], color=shade
        )
        axes[1].set(xlabel=axes[0].get_xlabel(), ylabel=f"exogenous OUR, derived\n(mg/L/{pulse.time_unit})")
        axes[0].set_xlabel("")
    figure.legend(loc="outside upper center", ncols=3, frameon=False, markerscale=1.5)
    return figure


def _residuals(pulse: Respirogram) -> Figure:
    figure, axes = panels(len(pulse.compared), columns=2, height=2.0)
    reach = 4 * float(np.abs(pulse.fit.residuals).max())
    for i, (ax, (name, fit)) in enumerate(zip(axes, pulse.compared.items(), strict=True)):
        dots(ax, fit.problem.blocks[0].times + pulse.origin, fit.residuals, color=colour(i))
        ax.axhline(0, color="black", linewidth=0.6)
        # Close candidates share a scale, so that they can be compared by eye.
        largest = [float(np.abs(other.residuals).max()) for other in pulse.compared.values()]
        limit = 1.1 * (max(size for size in largest if size <= reach) if largest[i] <= reach else largest[i])
        ax.set_ylim(-limit - 1e-300, limit + 1e-300)
        ax.set_title(label(name), loc="left", fontsize="medium")
    figure.supxlabel(f"time ({pulse.time_unit})", fontsize="medium")
    figure.supylabel(f"residual {signal_label(pulse)}", fontsize="medium")
    return figure


@draw.register
def _weights(verdict: Verdict) -> Figure:
    weights = verdict.weights
    figure, (ax,) = panels(height=0.8 + 0.35 * len(weights), width=7)
    bars = ax.barh(
        list(map(label, weights)), list(weights.values()), color=[colour(i) for i in range(len(weights))]
    )
    texts = [
        "set aside" if name in verdict.set_aside else f"{weight:.3f}" for name, weight in weights.items()
    ]
    ax.bar_label(bars, texts, padding=3)
    ax.set(xlim=(0, 1.1), xlabel="model weight")
    ax.invert_yaxis()
    return figure


@gallery.register
def _pictures(pulse: Respirogram) -> Iterator[tuple[str, Figure]]:
    derived = " The lower panel is derived for the eye; the upper one was fitted." * shows_rate(pulse)
    yield f"The record and every fit. A dotted line marks a dose.{derived}", _record(pulse)
    yield "Residuals of each candidate.", _residuals(pulse)
    if len(pulse.compared) > 1:
        yield "Weights from BIC under the shared noise model.", _weights(pulse.verdict)
        yield from gallery(pulse.a_posteriori)
    if pulse.has_shape:
        yield from gallery(pulse.a_priori)


@draw.register
def _overview(analysis: Analysis) -> Figure:
    if len(analysis.respirograms) == 1:
        return _record(analysis.respirograms[0])
    shown: dict[str, list[Respirogram]] = {}
    one_file = len({pulse.file for pulse in analysis.respirograms}) == 1
    for pulse in analysis.respirograms:
        shown.setdefault(pulse.vessel if one_file and pulse.vessel else pulse.name, []).append(pulse)
    palette = list(dict.fromkeys(pulse.verdict.best for pulse in analysis.respirograms))
    small = one_file and len(shown) > 4
    titles = list(shown)[: _MOST_VESSELS if small else _MOST_FILES]
    figure, axes = panels(
        len(titles), columns=4 if small else 1 + (len(titles) > 2), height=1.7 if small else 3.4
    )
    for ax, title in zip(axes, titles, strict=True):
        for pulse in shown[title]:
            _draw_record(ax, pulse, [pulse.verdict.best], palette)
        ax.set_title(label(title[-(20 if small else 45) :]), loc="left", fontsize="medium")
    if small:
        figure.supxlabel(axes[0].get_xlabel(), fontsize="medium")
        figure.supylabel(axes[0].get_ylabel(), fontsize="medium")
        for ax in axes:
            ax.set(xlabel="", ylabel="")
    lines = {text: line for ax in axes for line, text in zip(*ax.get_legend_handles_labels(), strict=True)}
    place: Any = "outside upper center" if small else "outside lower center"
    figure.legend(lines.values(), lines, loc=place, ncols=3, frameon=False, markerscale=1.5)
    return figure


@gallery.register
def _(analysis: Analysis) -> Iterator[tuple[str, Figure]]:
    if len(analysis.respirograms) == 1:
        yield from _pictures(analysis.respirograms[0])
        return
    vessels = len({(pulse.file, pulse.vessel) for pulse in analysis.respirograms if pulse.vessel})
    cut = f" These are the first of {vessels} vessels." * (vessels > _MOST_VESSELS)
    net = " Any blank is taken off." * bool(vessels)
    yield (
        f"Each {'entry' if analysis.is_table else 'pulse'} with its chosen model.{net}{cut}",
        _overview(analysis),
    )
    if analysis.is_table and analysis.answer_units():
        yield "The answers with their 95% intervals. Replicates share a colour.", _answers(analysis)


def _answers(analysis: Analysis) -> Figure:
    entries, units = analysis.respirograms, list(analysis.answer_units().items())[:2]
    groups = [group.group for group in analysis.replicates]
    figure, axes = panels(len(units), height=2.6, sharex=True)
    for ax, (name, unit) in zip(axes, units, strict=True):
        for i, entry in enumerate(entries):
            if found := entry.answers.get(name):
                shade = colour(groups.index(entry.group)) if entry.group in groups else "black"
                is_closed = bool(np.isfinite(found.interval).all())
                ax.plot(i, found.value, "o", color=shade, ms=4, mfc=shade if is_closed else "white")
                ax.plot([i, i], found.interval, color=shade, linewidth=1)
        ax.set_ylabel(label(name, unit))
    named = range(0, len(entries), 1 + len(entries) // 50)
    names = [label((entries[i].vessel or f"from {show(entries[i].start)}")[:14]) for i in named]
    axes[-1].set_xticks(named, names, rotation=90 * (sum(map(len, names)) > 70), fontsize="small")
    return figure
