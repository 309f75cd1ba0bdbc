"""Pictures of hold-out results.

One shows all stations: predicted against observed, error by measure and period, and spectra. The
other shows single stations, event by event (Suetomi et al. 2012, figs. 15 to 18).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from shakemesh.core.measures.table import Column
from shakemesh.writers.drawing.figures import INK, SERIES, literal, new_figure, plain_log_axis, tidy


def validation_figure(predictions: pd.DataFrame, scores: pd.DataFrame, title: str) -> Figure:
    """The last method in `scores` is the one on trial; the others stand beside it."""
    columns = [Column.parse(name) for name in dict.fromkeys(scores["column"])]
    main = predictions[predictions["method"] == scores["method"].iloc[-1]]
    spectra = [c.variable for c in columns if c.period_s]
    spectrum = [c for c in columns if spectra and c.variable == max(spectra, key=spectra.count)]
    spectrum = spectrum if len(spectrum) > 1 else []
    scalars = [column for column in columns if column not in spectrum]
    figure = new_figure(12, 11 if spectrum else 7.6, layout="constrained")
    figure.suptitle(title, **literal(title))
    rows: Any = figure.subfigures(3 if spectrum else 2, 1)

    middle = len(spectrum) // 2
    shown = (scalars + spectrum[middle : middle + 1])[:4]
    rows[0].suptitle(f"Held-out stations: {scores['method'].iloc[-1]}", size=10)
    for axes, column in zip(rows[0].subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
        _draw_agreement(axes, main[main["column"] == column.name], column)
    panels = [(_draw_bars, scalars), (_draw_against_period, spectrum)]
    panels = [(draw, part) for draw, part in panels if part]
    for axes, (draw, part) in zip(
        rows[1].subplots(1, len(panels), squeeze=False)[0], panels, strict=True
    ):
        draw(axes, scores, part)
        axes.set(ylabel="RMSE (ln, or intensity)", ylim=(0, None))
        tidy(axes)
    rows[1].legend(
        *axes.get_legend_handles_labels(), loc="outside right center", fontsize=8, frameon=False
    )
    if spectrum:
        _draw_spectra(rows[2], main, spectrum)
    return figure


def _draw_agreement(axes: Axes, rows: pd.DataFrame, column: Column) -> None:
    axes.scatter(
        rows["observed"],
        rows["predicted"],
        6,
        SERIES[0],
        alpha=min(1, 12 / len(rows) ** 0.5),
        linewidths=0,
    )
    ends = [
        rows[["observed", "predicted"]].to_numpy().min(),
        rows[["observed", "predicted"]].to_numpy().max(),
    ]
    axes.plot(ends, ends, color=INK, linewidth=0.8)
    if not column.measure.per_ln_amplitude:
        axes.set(xscale="log", yscale="log")
        plain_log_axis(axes.xaxis, axes.yaxis)
    unit = f" ({column.measure.unit})" if column.measure.unit else ""
    axes.set(xlabel=f"Observed {column.name}{unit}", ylabel="Predicted", box_aspect=1)
    tidy(axes)


def _rmse_by_method(scores: pd.DataFrame, columns: list[Column]) -> list[tuple[str, Any, str]]:
    names = [column.name for column in columns]
    methods = list(dict.fromkeys(scores["method"]))
    table = scores.pivot(index="method", columns="column", values="rmse")
    return [
        (m, table.loc[m, names].to_numpy(), SERIES[len(methods) - 1 - i])
        for i, m in enumerate(methods)
    ]


def _draw_bars(axes: Axes, scores: pd.DataFrame, columns: list[Column]) -> None:
    series = _rmse_by_method(scores, columns)
    width = 0.8 / len(series)
    for index, (method, rmse, colour) in enumerate(series):
        axes.bar(
            np.arange(len(columns)) + (index + 0.5) * width - 0.4,
            rmse,
            width,
            color=colour,
            label=method,
        )
    axes.set_xticks(range(len(columns)), [column.name for column in columns])


def _draw_against_period(axes: Axes, scores: pd.DataFrame, columns: list[Column]) -> None:
    for method, rmse, colour in _rmse_by_method(scores, columns):
        axes.plot(
            [c.period_s or 0 for c in columns], rmse, "o-", markersize=3, color=colour, label=method
        )
    axes.set(xscale="log", xlabel=f"Period of {columns[0].variable} (s)")
    plain_log_axis(axes.xaxis)


def _draw_spectra(row: Any, main: pd.DataFrame, columns: list[Column]) -> None:
    """Stations of the strongest event, picked by rank of error so that none is hand-picked."""
    period_s = {column.name: column.period_s for column in columns}
    rows = main[main["column"].isin(period_s)]
    event = rows.groupby("event")["observed"].median().idxmax()
    rows = rows[rows["event"] == event]
    ranked = (rows["error"] ** 2).groupby(rows["station"]).mean().sort_values().index
    for axes, share in zip(row.subplots(1, 4), (0.1, 0.4, 0.7, 0.95), strict=True):
        station = ranked[int(share * len(ranked))]
        own = rows[rows["station"] == station]
        for name, style, colour in (("observed", "-", INK), ("predicted", "--", SERIES[0])):
            axes.loglog(own["column"].map(period_s), own[name], style, color=colour, label=name)
        title = f"{station} (worse than {share:.0%})"
        axes.set_title(title, size=9, **literal(title))
        axes.set(xlabel="Period (s)", ylabel=f"{columns[0].variable} ({columns[0].measure.unit})")
        plain_log_axis(axes.xaxis, axes.yaxis)
        tidy(axes)
    axes.legend(fontsize=8, frameon=False)


_MOST_NAMED = 10  # events in a key
_MOST_TICKS = 25  # events named along an axis


def station_figure(predictions: pd.DataFrame, stations: Sequence[str]) -> Figure:
    """A row for each station, from one method's predictions: of a spectrum, if there is one."""
    figure = new_figure(11, 0.5 + 3.3 * len(stations), layout="constrained")
    figure.suptitle(f"Held-out stations: {predictions['method'].iloc[0]}")
    for panels, station in zip(
        figure.subplots(len(stations), 2, squeeze=False), stations, strict=True
    ):
        rows = predictions[predictions["station"] == station]
        columns = [Column.parse(name) for name in dict.fromkeys(rows["column"])]
        variables = [column.variable for column in columns]
        columns = [c for c in columns if c.variable == max(variables, key=variables.count)]
        rows = rows[rows["column"].isin([column.name for column in columns])]
        if len(columns) > 1:
            _draw_station_spectra(panels, rows, columns)
        else:
            _draw_events(panels, rows, columns)
        panels[0].set_title(station, size=10, **literal(station))
        for axes in panels:
            for text in axes.legend(fontsize=7, frameon=False, ncols=2).get_texts():
                text.set(**literal(text.get_text()))
            tidy(axes)
    return figure


def _draw_station_spectra(
    panels: Sequence[Axes], rows: pd.DataFrame, columns: list[Column]
) -> None:
    left, right = panels
    rows = rows.assign(period_s=rows["column"].map({c.name: c.period_s for c in columns}))
    errors = rows.pivot_table("error", "period_s", "event")
    for index, event in enumerate(errors):
        if len(errors.columns) <= _MOST_NAMED:
            left.plot(np.exp(errors[event]), linewidth=0.9, label=f" {event}" if event else None)
        else:
            label = None if index else f"Each of {len(errors.columns)} events"
            left.plot(np.exp(errors[event]), color=SERIES[0], linewidth=0.6, alpha=0.4, label=label)
    left.plot(np.exp(errors.mean(axis=1)), color=INK, linewidth=2.2, label="Mean")
    left.axhline(1, color=INK, linewidth=0.6)
    left.set_ylabel("Predicted / observed")
    event = str(rows["event"].iloc[int(rows["observed"].argmax())])
    strongest = rows[rows["event"] == event].sort_values("period_s")
    for name, dashes, colour in (("observed", "-", INK), ("predicted", "--", SERIES[1])):
        right.plot(strongest["period_s"], strongest[name], dashes, color=colour, label=name)
    right.set_title(f"Its strongest event {event}", size=10, **literal(event))
    right.set_ylabel(f"{columns[0].variable} ({columns[0].measure.unit})")
    for axes in panels:
        axes.set(xscale="log", yscale="log", xlabel="Period (s)")
        plain_log_axis(axes.xaxis, axes.yaxis)


def _draw_events(panels: Sequence[Axes], rows: pd.DataFrame, columns: list[Column]) -> None:
    left, right = panels
    column = columns[0]
    rows = rows.groupby("event")[["error", "observed", "predicted"]].mean()
    places = np.arange(len(rows))
    is_intensity = bool(column.measure.per_ln_amplitude)
    errors = np.array([*rows["error"], rows["error"].mean(), 0])
    *each, mean, exact = errors if is_intensity else np.exp(errors)
    left.plot(places, each, "o", color=SERIES[0], markersize=4, label="Each event")
    left.axhline(mean, color=SERIES[1], label="Mean")
    left.axhline(exact, color=INK, linewidth=0.6)
    left.set_ylabel(f"Predicted {'−' if is_intensity else '/'} observed")
    for name, marker, colour in (("observed", "o", INK), ("predicted", "x", SERIES[1])):
        right.plot(places, rows[name], marker, color=colour, markersize=4, label=name)
    unit = f" ({column.measure.unit})" if column.measure.unit else ""
    right.set_ylabel(column.name + unit)
    for axes in panels:
        if not is_intensity:
            axes.set_yscale("log")
            plain_log_axis(axes.yaxis)
        if len(rows) <= _MOST_TICKS:
            axes.set_xticks(places, rows.index, rotation=90, **literal("".join(rows.index)))
        else:
            axes.set_xlabel("Events, by id")
