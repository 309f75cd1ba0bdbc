"""Pictures of site curves, H/V and logs."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from shakemesh.core.arrays import Floats
from shakemesh.core.measures.table import Column
from shakemesh.site.from_ground.curves import Curve
from shakemesh.site.from_ground.layers import layer_curve
from shakemesh.writers.drawing.figures import INK, SERIES, literal, new_figure, plain_log_axis, tidy

if TYPE_CHECKING:
    from shakemesh.site.from_ground.hv import HVRatio
    from shakemesh.site.from_ground.log_fitting import LayerFit

MOST_LOGS = 12  # in one picture: six colours, solid and dashed
_SHOWN_HZ = (0.1, 20.0)


def hv_figure(result: "HVRatio", title: str) -> Figure:
    figure = new_figure(7, 4.2, layout="constrained")
    axes = figure.subplots()
    frequency_hz = result.frequency_hz
    spread = np.exp(result.ln_scatter)
    axes.plot(frequency_hz, result.windows.T, color="#CBD2D9", linewidth=0.4, zorder=1)
    axes.plot(
        frequency_hz, result.ratio, color=SERIES[0], label=f"Mean of {len(result.windows)} windows"
    )
    band = result.ratio / spread, result.ratio * spread
    axes.fill_between(frequency_hz, *band, color=SERIES[0], alpha=0.2, linewidth=0, label="± 1 σ")
    label = f"Peak {result.peak:.2f} at {result.peak_hz:.3g} Hz"
    axes.plot(result.peak_hz, result.peak, "o", color=SERIES[1], label=label)
    axes.set_xlim(frequency_hz[0], frequency_hz[-1])
    _finish(axes, "Frequency (Hz)", "H/V", title)
    return figure


def curves_figure(
    curves: Mapping[str, Curve], title: str, ratios: Mapping[str, float] | None = None
) -> Figure:
    """With `ratios` by measure, a second panel shows the spectra among them."""
    columns = [Column.parse(name) for name in ratios or ()]
    spectra = list(dict.fromkeys(c.variable for c in columns if c.period_s))
    figure = new_figure(10 if spectra else 7, 4.2, layout="constrained")
    panels = figure.subplots(1, 2 if spectra else 1, squeeze=False)[0]
    _draw_curves(panels[0], curves)
    reference = next(iter(curves.values())).reference
    _finish(panels[0], "Frequency (Hz)", f"Amplification from {reference}", title)
    if ratios and spectra:
        for colour, variable in zip(SERIES, spectra, strict=False):
            own = sorted((c.period_s, ratios[c.name]) for c in columns if c.variable == variable)
            panels[1].plot(*zip(*own, strict=True), ".-", color=colour, label=variable)
        _finish(panels[1], "Period (s)", "Amplification", "Response spectra")
    return figure


def logs_figure(names: Sequence[str], layers: Sequence[Floats], curves: Sequence[Curve]) -> Figure:
    figure = new_figure(10, 4.6, layout="constrained")
    log, response = figure.subplots(1, 2, width_ratios=(1, 2))
    _draw_logs(log, layers)
    _draw_curves(response, dict(zip(names, curves, strict=True)))
    _finish(response, "Frequency (Hz)", "Amplification from an outcrop of the half-space", "")
    return figure


def fits_figure(fits: Mapping[str, "LayerFit"]) -> Figure:
    """Each log as logged and as fitted, beside its station's ratio (Suetomi et al., fig. 5)."""
    figure = new_figure(9, 0.3 + 2.9 * len(fits), layout="constrained")
    panels = figure.subplots(len(fits), 2, width_ratios=(1, 2.4), squeeze=False)
    for (log, response), (name, fit) in zip(panels, fits.items(), strict=True):
        both = {"As logged": fit.logged, "Fitted": fit.layers}
        _draw_logs(log, list(both.values()))
        response.plot(fit.frequency_hz, fit.observed, color=INK, label="Mean Fourier ratio")
        for index, (label, rows) in enumerate(both.items()):
            response.plot(
                fit.frequency_hz, layer_curve(rows)(fit.frequency_hz), label=label, **_style(index)
            )
        _finish(response, "Frequency (Hz)", "Amplification", name)
    return figure


def _draw_logs(axes: Axes, layers: Sequence[Floats]) -> None:
    deepest_m = 1.5 * max(2.0, *(rows[:-1, 0].sum() for rows in layers))
    for index, rows in enumerate(layers):
        depths_m = np.r_[0, np.cumsum(rows[:-1, 0]), deepest_m]
        axes.plot(np.repeat(rows[:, 1], 2), np.repeat(depths_m, 2)[1:-1], **_style(index))
    if deepest_m > 150:  # or the soil, which matters most, would be a sliver
        axes.set_yscale("symlog", linthresh=10)
        axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="Vs (m/s)", ylabel="Depth (m)", xlim=(0, None), ylim=(deepest_m, 0))
    tidy(axes)


def _style(index: int) -> dict[str, Any]:
    dashes = "--" if index >= len(SERIES) else "-"
    return {"color": SERIES[index % len(SERIES)], "linestyle": dashes, "linewidth": 1.2}


def _draw_curves(axes: Axes, curves: Mapping[str, Curve]) -> None:
    for index, (name, curve) in enumerate(curves.items()):
        low_hz, high_hz = np.clip(curve.frequency_hz[[0, -1]], *_SHOWN_HZ)
        frequency_hz = np.geomspace(low_hz, high_hz, 1500)
        axes.plot(frequency_hz, curve(frequency_hz), label=name, **_style(index))


def _finish(axes: Axes, x_label: str, y_label: str, title: str) -> None:
    axes.set(xscale="log", yscale="log", xlabel=x_label)
    axes.set_ylabel(y_label, **literal(y_label))
    axes.set_title(title, fontsize=10, **literal(title))
    plain_log_axis(axes.xaxis, axes.yaxis)
    for text in axes.legend(fontsize=8, frameon=False).get_texts():
        text.set(**literal(text.get_text()))
    tidy(axes)
