"""The page's plots, as Plotly.js figures. `span` is the range of time that the user has zoomed to."""

import html
from typing import Any

import numpy as np

from respirokit.app.session import Upload
from respirokit.app.work import Designed
from respirokit.report.figures.respirogram import signal_label
from respirokit.report.figures.style import DATA_COLOUR, colour
from respirokit.respirometry.respirogram import Respirogram
from respirokit.results import Array, Index, show

Figure = dict[str, Any]
Span = tuple[float, float] | None

MOST_POINTS = 3000
_MOST_DOTS = 800
_HOVER = "%{x:.6~g}, %{y:.4~g}<extra></extra>"
_DOSE_COLOUR, _WINDOW_COLOUR, _PALE = "#D55E00", "#44505f", "#d3d7dc"


def literal(text: str) -> str:
    """Plotly reads tags and links in its labels."""
    return html.escape(text, quote=False)


def thinned(time: Array, values: Array, span: Span) -> Index:
    """The rows to draw: the extremes of each stretch, so that no spike is lost, and more within `span`."""

    def extremes(first: int, last: int) -> Index:
        if last - first <= MOST_POINTS:
            return np.arange(first, last)
        width = -(-2 * (last - first) // MOST_POINTS)
        blocks = np.pad(values[first:last], (0, (first - last) % width), mode="edge").reshape(-1, width)
        starts = first + width * np.arange(len(blocks))
        return np.concatenate([[first, last - 1], starts + blocks.argmin(1), starts + blocks.argmax(1)])

    zoomed = extremes(*np.searchsorted(time, span).tolist()) if span else np.arange(0)
    return np.union1d(extremes(0, time.size), zoomed)


def _trace(time: Array, values: Array, span: Span, name: str, shade: str, **keys: Any) -> dict[str, Any]:
    rows = thinned(time, values, span)
    line = {"color": shade, "width": keys.pop("width", 1.4), "dash": keys.pop("dash", "solid")}
    return {
        "x": time[rows].tolist(), "y": values[rows].tolist(), "name": literal(name), "mode": "lines",
        "line": line, "marker": {"color": shade, "size": 4}, "hovertemplate": _HOVER,
    } | keys  # fmt: skip


def _data(time: Array, values: Array, span: Span, name: str, shade: str, **keys: Any) -> dict[str, Any]:
    in_view = np.ptp(np.searchsorted(time, span)) if span else time.size
    mode = "markers" if in_view <= _MOST_DOTS else "lines"
    return _trace(time, values, span, name, shade, mode=mode, **keys)


def _axis(name: str, unit: str = "", **keys: Any) -> dict[str, Any]:
    title = literal(f"{name} ({unit})" if unit else name)
    style = {"gridcolor": "#e9ecef", "zeroline": False, "automargin": True, "ticklabelstandoff": 4}
    style["exponentformat"] = "none"
    return {"title": {"text": title, "standoff": 8}, **style, **keys}


def _marker(time: float, text: str, shade: str, dash: str, lift: int = 0) -> Figure:
    """A vertical line and its label."""
    place = {"xref": "x", "yref": "paper"}
    line = {"color": shade, "width": 2 if dash != "dot" else 1, "dash": dash}
    return {
        "shape": {"type": "line", "x0": time, "x1": time, "y0": 0, "y1": 1, "line": line, **place},
        "label": {
            "x": time, "y": 1, "text": text, "showarrow": False, "xanchor": "center", "yanchor": "bottom",
            "yshift": lift, "font": {"color": shade, "size": 12}, **place,
        },
    }  # fmt: skip


def _figure(traces: list[dict[str, Any]], markers: list[Figure], **layout: Any) -> Figure:
    common = {
        "font": {"family": "Roboto, sans-serif", "size": 13, "color": "#1c2430"},
        "margin": {"l": 56, "r": 12, "t": 42, "b": 44},
        "legend": {"orientation": "h", "yref": "container", "y": 0, "yanchor": "bottom", "x": 0},
        "shapes": [marker["shape"] for marker in markers],
        "annotations": [marker["label"] for marker in markers if marker["label"]["text"]],
        # Keeps the zoom and the legend's choices when the figure is drawn again.
        "uirevision": "kept",
        "separators": ". ",
    }
    config = {"displayModeBar": False, "showTips": False, "doubleClick": "autosize"}
    return {"data": traces, "layout": common | layout, "config": config}


def record(upload: Upload, span: Span) -> Figure:
    """Its shapes, which the user can drag, are the window's two ends and then the doses."""
    signal = upload.preview.record
    assert signal is not None
    time, values = signal.time, signal.values
    start, end = upload.preview.window or (float(time[0]), float(time[-1]))
    parts = ((time < start, _PALE), ((time >= start) & (time <= end), colour(0)), (time > end, _PALE))
    traces = [_data(time[rows], values[rows], span, "", shade) for rows, shade in parts if rows.any()]
    doses = list(upload.pulse_times())
    # An end that trims nothing stands beside the record, clear of a dose in its first row.
    room = 0.02 * float(np.ptp(time))
    first, last = float(time[0]) - room, float(time[-1]) + room
    markers = [
        _marker(start if start > time[0] else first, "start", _WINDOW_COLOUR, "dash", 16),
        _marker(end if end < time[-1] else last, "end", _WINDOW_COLOUR, "dash", 16),
        *(_marker(at, "dose " * (len(doses) < 7) + str(n), _DOSE_COLOUR, "solid") for n, _, at in doses),
    ]
    reach = {"include": [first - room, last + room]}
    figure = _figure(
        traces, markers, showlegend=False, hovermode="x", hoverdistance=-1,
        xaxis=_axis("time", signal.time_unit, autorangeoptions=reach, uirevision=signal.time_unit),
        yaxis=_axis(signal.name or "signal", signal.unit, uirevision=signal.name + signal.unit),
    )  # fmt: skip
    figure["config"]["edits"] = {"shapePosition": True}
    return figure


def fits(pulse: Respirogram, span: Span) -> Figure:
    """The fits over the data, and their residuals below. Those out of the running wait in the legend."""
    best, kept = pulse.verdict.best, ~pulse.spikes
    traces = [_data(pulse.time[kept], pulse.values[kept], span, "data", DATA_COLOUR)]
    if pulse.spikes.any():
        cross = {"mode": "markers", "marker": {"symbol": "x-thin", "size": 7, "line": {"width": 1.2}}}
        traces.append(_trace(pulse.time[~kept], pulse.values[~kept], span, "spikes, left out", "", **cross))
    role = "chosen" if pulse.selected else "closest"
    for i, name in enumerate(sorted(pulse.compared, key=lambda name: name != best)):
        fit, text = pulse.fits[name], f"{name} ({role})" if name == best else name
        time = fit.problem.blocks[0].times + pulse.origin
        group = {"legendgroup": str(i), "visible": name in (best, *pulse.verdict.rivals) or "legendonly"}
        traces += [
            _trace(time, fit.fitted, span, text, colour(i), width=2, dash="dash" if i else "solid", **group),
            _data(time, fit.residuals, span, text, colour(i), yaxis="y2", showlegend=False, **group),
        ]
    return _figure(
        traces, [_marker(time, "", DATA_COLOUR, "dot") for time in pulse.dose_times],
        margin={"l": 56, "r": 12, "t": 10, "b": 44},
        xaxis=_axis("time", pulse.time_unit, anchor="y2"),
        yaxis=_axis(signal_label(pulse), domain=[0.34, 1]),
        yaxis2=_axis("residual", domain=[0, 0.28], zeroline=True, zerolinecolor=_WINDOW_COLOUR),
    )  # fmt: skip


def prediction(designed: Designed, span: Span) -> Figure:
    study = designed.result._study
    traces = [_trace(*designed.plain, span, "plain experiment", DATA_COLOUR)]
    for i, (name, curve) in enumerate(designed.curves.items()):
        text = f"this design: {name}"
        traces.append(_trace(*curve, span, text, colour(i), width=2, dash="dash" if i else "solid"))
    size = study.file.bench.dose
    amounts = [(float(dose.time), float(dose.amount)) for dose in designed.result.doses if dose.amount]
    markers = []
    for i, (time, amount) in enumerate(amounts):
        text = f"+{show(amount * size, 3)}" if size else f"+{amount:.0%}"
        markers.append(_marker(time, text, _WINDOW_COLOUR, "dot", lift=14 * (i % 2)))
    return _figure(
        traces, markers, xaxis=_axis("time", study.model.time_unit or ""),
        yaxis=_axis(designed.signal, study.model.outputs[designed.signal].unit),
    )  # fmt: skip
