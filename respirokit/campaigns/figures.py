"""The trends of a campaign."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from respirokit.campaigns.outcome import Pulse, Quantity
from respirokit.campaigns.result import Campaign
from respirokit.report.figures.style import COLOURS, DATA_COLOUR, colour, draw, gallery, label, panels

_MOST_PANELS = 16
_MOST_NAMED = 12
_GROUP_HEADINGS = ("group", "reactor", "plant", "site")


class _Axis:
    """Where each pulse lies: at its date if all have one and they differ, else in the table's order."""

    def __init__(self, pulses: Sequence[Pulse]) -> None:
        self.pulses = pulses
        days = {pulse.record.date for pulse in pulses}
        self.is_dated = None not in days and len(days) > 1
        self._places = {
            id(pulse): float(dates.date2num(pulse.record.date)) if self.is_dated else i
            for i, pulse in enumerate(pulses, 1)
        }
        if self.is_dated:
            self._separate()
        self.marker_size = 5.0 if len(pulses) <= 100 else 2.5

    def _separate(self) -> None:
        """Move pulses of one date a little apart, so that their intervals can be seen."""
        sharing: dict[float, list[int]] = {}
        for key, place in self._places.items():
            sharing.setdefault(place, []).append(key)
        places = sorted(sharing)
        widest = max(map(len, sharing.values()))
        step = min(0.012 * (places[-1] - places[0]), 0.4 * float(np.diff(places).min()) / widest)
        for place, keys in sharing.items():
            self._places |= {key: place + step * (i - (len(keys) - 1) / 2) for i, key in enumerate(keys)}

    def place(self, pulse: Pulse) -> float:
        return self._places[id(pulse)]

    def dress(self, ax: Axes) -> None:
        first, last = min(self._places.values()), max(self._places.values())
        margin = 0.04 * (last - first) if self.is_dated else max(0.5, 0.03 * last)
        ax.set_xlim(first - margin, last + margin)
        if self.is_dated:
            locator = dates.AutoDateLocator(minticks=3, maxticks=7)
            ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        elif len(self.pulses) <= _MOST_NAMED:
            names = [
                label(_short(p.record.file) + f" #{p.number}" * (len(p.record.models) > 1))
                for p in self.pulses
            ]
            ax.set_xticks(list(self._places.values()), names, rotation=35, ha="right", fontsize="small")
        else:
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
            ax.set_xlabel("pulse, in the order of the table")


def _short(file: str) -> str:
    stem = file.rsplit(".", 1)[0]
    return stem if len(stem) <= 20 else f"…{stem[-19:]}"


def _group(pulse: Pulse) -> str:
    labels = {name.casefold(): text for name, text in pulse.labels.items()}
    return next((labels[name] for name in _GROUP_HEADINGS if name in labels), "")


def _colours(pulses: Sequence[Pulse]) -> dict[str, str]:
    groups = list(dict.fromkeys(map(_group, pulses)))
    return {group: colour(i if len(groups) <= len(COLOURS) else 0) for i, group in enumerate(groups)}


def _trend(
    ax: Axes, points: Sequence[tuple[Pulse, Quantity, bool]], axis: _Axis, colours: Mapping[str, str]
) -> None:
    x = np.array([axis.place(pulse) for pulse, _, _ in points])
    value, low, high = np.array([(found.value, found.low, found.high) for _, found, _ in points]).T
    sound = np.array([is_sound for _, _, is_sound in points])
    shades = np.array([colours[_group(pulse)] for pulse, _, _ in points])
    # A doubtful estimate can be anywhere, so it may widen the scale only so far.
    scale = np.concatenate([value[sound], low[sound], high[sound]]) if sound.any() else value
    scale = scale[np.isfinite(scale)] if np.isfinite(scale).any() else np.zeros(1)
    reach = max(np.ptp(scale), 0.5 * np.abs(scale).max())
    scale = np.append(scale, value[(value > scale.min() - reach) & (value < scale.max() + reach)])
    margin = 0.08 * (np.ptp(scale) or abs(scale[0]) or 1.0)
    bottom, top = scale.min() - margin, scale.max() + margin
    ax.set_ylim(bottom, top)
    for rows, alpha in ((sound, 0.16 * axis.marker_size), (~sound, 0.06 * axis.marker_size)):
        ends = np.clip([low[rows], high[rows]], bottom, top)
        ax.vlines(
            x[rows], ends[0], ends[1], colors=list(shades[rows]), linewidth=axis.marker_size / 5, alpha=alpha
        )
    inside = (value >= bottom) & (value <= top)
    kinds = (("o", sound), ("o", ~sound & inside), ("^", value > top), ("v", value < bottom))
    for i, (marker, rows) in enumerate(kinds):
        if rows.any():
            ax.scatter(
                x[rows], np.clip(value[rows], bottom, top), axis.marker_size**2, marker=marker, zorder=3,
                edgecolors=shades[rows], facecolors="white" if i else shades[rows], clip_on=False,
            )  # fmt: skip


@draw.register
def trend_figure(campaign: Campaign) -> Figure:
    trends = list(campaign.trends.items())[:_MOST_PANELS]
    axis, colours = _Axis(campaign.pulses), _colours(campaign.pulses)
    figure, axes = panels(len(trends) + 1, columns=2, height=2.3)
    for ax, ((name, unit), points) in zip(axes, trends, strict=False):
        _trend(ax, points, axis, colours)
        ax.set_title(label(name, unit), loc="left", fontsize="medium")
    _choices(axes[-1], campaign, axis, colours)
    for ax in axes:
        axis.dress(ax)
    for ax in axes[:-2]:
        if axis.is_dated:
            ax.xaxis.get_offset_text().set_visible(False)
        else:
            ax.set(xlabel="", xticklabels=[])
    keys = [
        Line2D([], [], marker="o", ls="", color=c, label=label(g[:30] or "no group"))
        for g, c in colours.items()
    ]
    keys = keys if 1 < len(keys) <= len(COLOURS) else []
    if not all(is_sound for _, points in trends for _, _, is_sound in points):
        text = "not determined, or model not chosen"
        keys.append(Line2D([], [], marker="o", ls="", color=DATA_COLOUR, markerfacecolor="white", label=text))
    if keys:
        figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(label(f"{campaign.trended}, with 95% intervals"), fontsize="medium")
    return figure


def _choices(ax: Axes, campaign: Campaign, axis: _Axis, colours: Mapping[str, str]) -> None:
    chosen = [pulse.selected or "none fits" for pulse in campaign.pulses]
    names = list(dict.fromkeys(chosen))
    ax.scatter(
        [axis.place(pulse) for pulse in campaign.pulses], [names.index(name) for name in chosen],
        axis.marker_size**2, [colours[_group(pulse)] for pulse in campaign.pulses],
    )  # fmt: skip
    ax.set_yticks(range(len(names)), [label(name[:20]) for name in names], fontsize="small")
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.set_title("chosen model", loc="left", fontsize="medium")


@gallery.register
def _(campaign: Campaign) -> Iterator[tuple[str, Figure]]:
    lead = (
        f"Every pulse is shown with its fit of {campaign.usual_model}, the model that most prefer, so that "
        "the estimates can be compared. "
    )
    yield (
        lead * (campaign.usual_test == "pulse") + "A triangle marks a value beyond the scale.",
        trend_figure(campaign),
    )
