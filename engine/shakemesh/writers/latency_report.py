"""A run of `bench` as a page, a picture or JSON. All three are made from the same facts.

The figure has a row of panels for the earthquakes' alerts, and one for the loads.
"""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from shakemesh.core.errors import InputError
from shakemesh.validation import latency
from shakemesh.validation.latency import BURSTS, WAYS, Facts
from shakemesh.writers import latency_words
from shakemesh.writers.atomic import replacing
from shakemesh.writers.drawing.figures import (
    INK,
    SERIES,
    new_figure,
    plain_log_axis,
    tidy,
    write_figure,
)
from shakemesh.writers.html_page import inline_png, render

_COLOURS = dict(zip(WAYS.values(), SERIES, strict=False))
_LEAST_MS = 0.1  # for a logarithmic axis
_ROW_IN = 3.7  # the height of a row of panels, in inches


def require_folders(paths: Iterable[Path]) -> None:
    """Before a run, which takes minutes."""
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder")
        path.parent.mkdir(parents=True, exist_ok=True)


def write(facts: Facts, path: Path) -> None:
    ending = path.suffix.lower()
    if ending == ".png":
        write_figure(latency_figure(facts, ("alerts", "loads"), is_titled=True), path)
        return
    text = _page(facts) if ending == ".html" else json.dumps(facts, indent=2, allow_nan=False)
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def _page(facts: Facts) -> str:
    alerts = latency_figure(facts, ("alerts",)) if facts["alerts"] else None
    return render(
        "latency_report.html",
        {"figure": latency_words.figure},
        language="en",
        title="Latency of shakemesh",
        facts=facts,
        words=latency_words,
        latency=latency,
        alerts_picture=inline_png(alerts),
        loads_picture=inline_png(latency_figure(facts, ("loads",))),
    )


def latency_figure(facts: Facts, parts: Sequence[str], is_titled: bool = False) -> Figure:
    parts = [part for part in parts if part == "loads" or facts["alerts"]]
    title_in = 0.3 if is_titled else 0.0
    figure = new_figure(11, _ROW_IN * len(parts) + title_in, layout="constrained")
    if is_titled:
        figure.suptitle(
            f"shakemesh {facts['version']}, {facts['date'][:10]}: {facts['stations']:,} stations, "
            f"{facts['cells']:,} cells, {facts['machine']['cores']} cores"
        )
    rows = figure.subfigures(len(parts), squeeze=False)[:, 0]
    for part, row in zip(parts, rows, strict=True):
        if part == "alerts":
            _draw_alerts(facts, *row.subplots(1, 2))
        else:
            bursts, steady, rates = row.subplots(1, 3)
            _draw_bursts(facts, bursts)
            _draw_steady(facts, steady)
            _draw_rates(facts, rates)
        for axes in row.axes:
            tidy(axes)
        keyed = row.axes[1:] if part == "alerts" else row.axes  # two panels share their keys
        keys = [key for axes in keyed for key in axes.get_legend_handles_labels()[0]]
        row.legend(handles=keys, loc="outside lower center", ncols=6, fontsize=9, frameon=False)
    return figure


def _draw_alerts(facts: Facts, course: Axes, spread: Axes) -> None:
    latency_label = "From the report to the receiver (ms)"
    _label(course, "Each alert", "Its report's time in the earthquake (s)", latency_label)
    _label(spread, "Their distribution", latency_label, "Share of alerts within it (%)")
    drawn = {way: x for way, x in facts["samples"]["alerts"].items() if x["total"]}
    if not drawn:
        course.text(0.5, 0.5, "No alert came", ha="center", transform=course.transAxes)
        return
    look: dict[str, Any]
    for way, samples in drawn.items():
        total_ms = np.maximum(samples["total"], _LEAST_MS)
        look = {"color": _COLOURS[WAYS[way]], "label": f"{WAYS[way]}: {len(total_ms):,} alerts"}
        course.plot(samples["sent_s"], total_ms, ".", markersize=4, alpha=0.6, **look)
        _draw_shares(spread, total_ms, **look)
    limits_ms = {row["limit_ms"] for row in facts["requirements"] if row.get("limit_ms")}
    for limit_ms in sorted(limits_ms):
        look = {"color": INK, "linestyle": "--", "label": f"Required: {limit_ms:,g} ms"}
        course.axhline(limit_ms, linewidth=1, **look)
        spread.axvline(limit_ms, linewidth=1, **look)
    course.set_yscale("log")
    spread.set_xscale("log")
    plain_log_axis(course.yaxis, spread.xaxis)


def _draw_bursts(facts: Facts, axes: Axes) -> None:
    title = f"A burst of {facts['stations']:,} reports"
    _label(axes, title, "Time since the burst (ms)", "Share of reports in the map (%)")
    for key, way in BURSTS.items():
        if key in facts:
            _draw_shares(axes, facts["samples"][key], color=_COLOURS[way], label=f"Burst by {way}")
    axes.set_xlim(left=0)


def _draw_steady(facts: Facts, axes: Axes) -> None:
    title = f"{facts['offered_per_s']:,g} reports a second"
    _label(axes, title, "Due to be sent at (s)", "From the request to its map (ms)")
    samples = facts["samples"]["steady"]
    axes.plot(samples["sent_s"], samples["total"], ".", markersize=3, color=SERIES[0])
    axes.set_ylim(0, 1.08 * max(samples["total"]))


def _draw_rates(facts: Facts, axes: Axes) -> None:
    _label(axes, "Each rate tried", "Reports a second", "Slowest request (ms)")
    timed = [row for row in facts["rates"] if row["latency"]["samples"]]
    for is_sustained, marker, colour in ((True, "o", SERIES[0]), (False, "X", SERIES[1])):
        if rows := [row for row in timed if row["sustained"] == is_sustained]:
            slowest_ms = [row["latency"]["max_ms"] for row in rows]
            label = "Sustained" if is_sustained else "Not sustained"
            axes.plot([row["per_s"] for row in rows], slowest_ms, marker, color=colour, label=label)
    axes.set_xlim(0, 1.08 * max(row["per_s"] for row in timed))
    axes.set(ylim=(0, 1.08 * max(row["latency"]["max_ms"] for row in timed)))
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.locator_params(axis="x", nbins=5)


def _draw_shares(axes: Axes, samples_ms: ArrayLike, **look: Any) -> None:
    ordered = np.sort(samples_ms)
    shares = np.linspace(0, 100, len(ordered) + 1)
    axes.step(np.append(ordered[0], ordered), shares, where="post", **look)


def _label(axes: Axes, title: str, across: str, up: str) -> None:
    axes.set_title(title, loc="left", fontsize=10, fontweight="bold")
    axes.set_xlabel(across, fontsize=9)
    axes.set_ylabel(up, fontsize=9)
