"""A latency run: its course in time, and each stage's distribution."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from shakemesh.writers.drawing.figures import INK, SERIES, literal, new_figure, plain_log_axis, tidy


def latency_figure(samples: pd.DataFrame, title: str) -> Figure:
    figure = new_figure(11, 4.2, layout="constrained")
    figure.suptitle(title, **literal(title))
    course, spread = figure.subplots(1, 2)
    course.plot(samples["sent_s"], samples["total"], ".", markersize=3, color=SERIES[0])
    course.axhline(
        samples["total"].quantile(0.95), color=INK, linestyle="--", linewidth=1, label="p95"
    )
    course.set(
        xlabel="Sent at (s)", ylabel="From sending to published revision (ms)", ylim=(0, None)
    )
    shares = np.arange(1, len(samples) + 1) / len(samples) * 100
    for stage, colour in zip(samples.columns.drop("sent_s"), (*SERIES[:5], INK), strict=True):
        spread.plot(np.sort(samples[stage].clip(lower=0.1)), shares, color=colour, label=stage)
    spread.set(xscale="log", xlabel="Latency (ms)", ylabel="Share of requests (%)")
    plain_log_axis(spread.xaxis)
    for axes in (course, spread):
        axes.legend(fontsize=8, frameon=False)
        tidy(axes)
    return figure
