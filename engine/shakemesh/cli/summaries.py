"""What a map run reports."""

from typing import TYPE_CHECKING

from shakemesh.cli.command import Summary

if TYPE_CHECKING:
    import xarray as xr


def describe_map(result: "xr.Dataset", summary: Summary) -> None:
    from shakemesh.core.maps import USED

    facts = result.attrs
    unused = result["station_status"].values != USED
    names, reasons = (result[name].values[unused] for name in ("station", "station_reason"))
    summary.add(
        f"Stations: {facts['stations_used']} used, {facts['stations_not_used']} not used",
        event=facts["event"],
        stations_used=facts["stations_used"],
        stations_not_used=facts["stations_not_used"],
        not_used=[{"station": n, "reason": r} for n, r in zip(names, reasons, strict=True)],
    )
    summary.add(f"Amplification: {facts['amplification']}", amplification=facts["amplification"])
    counts = {name: facts[name] for name in ("clamped_cells", "clamped_stations", "masked_cells")}
    summary.add("", **counts)
    if facts["clamped_cells"] or facts["clamped_stations"]:
        summary.add(
            f"Vs30 clamped to 100-1500 m/s: cells {facts['clamped_cells']:,}, "
            f"stations {facts['clamped_stations']}"
        )
    if facts["masked_cells"]:
        summary.add(
            f"Masked or without Vs30: {facts['masked_cells']:,} of {result['nearest_km'].size:,}"
        )
    _describe_measures(result, summary)


def _describe_measures(result: "xr.Dataset", summary: Summary) -> None:
    import numpy as np

    from shakemesh.core.maps import layers_of

    measures = {}
    for name, layer in {x.column.variable: x for x in layers_of(result)}.items():
        values, unit = result[name].values, layer.column.measure.unit
        low, high = (float(end.reduce(values, axis=None)) for end in (np.fmin, np.fmax))
        empty = bool(np.isnan(low))
        line = f"  {name:<10} " + ("no values" if empty else f"{low:.3g} to {high:.4g} {unit}")
        if layer.column.period_s is not None:
            line += f", {len(values)} period" + "s" * (len(values) > 1)
        if layer.estimated_from:
            line = f"{line.rstrip()}, estimate from {layer.estimated_from}"
        summary.add(line.rstrip())
        measures[name] = {
            "min": None if empty else low,
            "max": None if empty else high,
            "unit": unit,
            "estimated_from": layer.estimated_from or None,
        }
    summary.add("", measures=measures)
