"""The commands that take borehole logs: shakemesh site avs, layers and fit."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import shakemesh as sm
from shakemesh.cli.command import Summary, track
from shakemesh.cli.commands.site.shared import (
    curve_table,
    load_extrapolation,
    show_table,
    write_outputs,
)
from shakemesh.cli.loading import outputs_of, refuse_inputs, table_options
from shakemesh.cli.settings import PLACED_TABLES, Settings
from shakemesh.core.errors import InputError, some_of, warn

if TYPE_CHECKING:
    import pandas as pd

    from shakemesh.site.from_ground.log_fitting import FourierRatios, LayerFit
    from shakemesh.site.from_ground.profiles import Profile

AVS_FLAGS = {"": "output extrapolation"} | PLACED_TABLES


def run_avs(settings: Settings) -> Summary:
    """Turn borehole logs into a table of AVS20 and AVS30.

    Logs short of 30 m are extrapolated by Boore et al. 2011, or by your own coefficients.

    Example: shakemesh site avs logs.csv -o avs.csv
    """
    outputs = outputs_of(settings, ".csv")
    summary = Summary()
    logs = sm.read_boreholes(settings.input, **table_options(settings))
    table = logs.to_dataframe(load_extrapolation(settings))
    if table["lon"].isna().all():
        table = table.drop(columns=["lon", "lat"])
    show_table(table, "logs", summary)
    count = int((table["extrapolated"] & table["vs30"].notna()).sum())
    if count:
        rule = settings.extrapolation.name if settings.extrapolation else "Boore et al. 2011"
        summary.add(f"Extrapolated to 30 m by {rule}: {count:,} of {len(table):,}")
    write_outputs(outputs, table, summary)
    return summary


LAYERS_FLAGS = {
    "": "output curve_files",
    "Prediction": "magnitude epicentral focal_depth",
} | PLACED_TABLES


def run_layers(settings: Settings) -> Summary:
    """Each log's SH response, and its amplification of duration, power and rms.

    With a JMA magnitude, a distance and a depth, also their predicted values (Kamiyama 1984).
    -o takes the table (.csv) and a picture of the logs and their curves (.png).

    Example: shakemesh site layers logs.csv -o layers.csv -o layers.png
    """
    from shakemesh.site import layer_curve
    from shakemesh.site.from_ground import durations
    from shakemesh.site.from_ground.surveys import layers_of, warn_of_half_spaces

    outputs = outputs_of(settings, ".csv", ".png")
    summary = Summary()
    event: Any = settings.magnitude, settings.epicentral, settings.focal_depth
    if 0 < event.count(None) < 3:
        raise InputError("a prediction needs all of --magnitude, --epicentral and --focal-depth")
    logs = sm.read_boreholes(settings.input, **table_options(settings))
    names = [profile.name for profile in logs.profiles]
    layers = layers_of(logs.profiles)
    warn_of_half_spaces(logs.profiles)
    table = durations.layer_table(names, layers, None if None in event else event)
    estimated = [profile.is_estimated for profile in logs.profiles]
    if any(estimated):
        table["estimated"] = estimated
    show_table(table, "logs", summary)
    summary.add(f"The ratios are relative to {durations.ROCK}", reference=durations.ROCK.name)
    table["reference"] = durations.ROCK.name

    def draw(figures: Any) -> Any:
        most = figures.MOST_LOGS
        if len(names) > most:
            warn(f"the picture shows the first {most} of {len(names):,} logs")
        return figures.logs_figure(names[:most], layers[:most], [*map(layer_curve, layers[:most])])

    if settings.curve_files:
        _write_curves(settings.curve_files, names, layers, settings)
        summary.add(f"Wrote {len(names):,} curves to {settings.curve_files}")
    write_outputs(outputs, table, summary, draw)
    return summary


def _write_curves(
    folder: Path, names: Sequence[str], layers: Sequence[Any], settings: Settings
) -> None:
    from shakemesh.site import layer_curve
    from shakemesh.writers.csv_table import write_frame

    paths = [folder / (re.sub(r"[^\w\-]", "_", name) + ".csv") for name in names]
    if len({path.name.casefold() for path in paths}) < len(paths):
        raise InputError("two logs' names differ only in case or punctuation, so their files clash")
    refuse_inputs(settings, paths)
    for path, rows in track(zip(paths, layers, strict=True), "Curves", len(paths)):
        write_frame(curve_table(layer_curve(rows)), path)


FIT_FLAGS = {"": "output band", "The stations' ratios": "fourier records reference"} | PLACED_TABLES
# Beyond these, a fit gets a warning.
_MOST_MISFIT = 0.35  # of `LayerFit.misfit`
_MOST_LEVEL = 2.0  # of `LayerFit.level`, as a factor either way


def run_fit(settings: Settings) -> Summary:
    """Adjust each log's velocities until its response fits its station's mean Fourier ratio.

    The ratios are a table of station, event, frequency and ratio, or come from --records and
    --reference. -o takes the fitted logs (.csv), which `site avs` and `site build` read, and a
    picture (.png).

    Example: shakemesh site fit logs.csv --fourier ratios.csv -o fitted.csv -o fitted.png
    """
    from shakemesh.site.from_ground.surveys import layers_of, warn_of_half_spaces

    outputs = outputs_of(settings, ".csv", ".png")
    summary = Summary()
    logs = sm.read_boreholes(settings.input, **table_options(settings))
    ratios = _ratios(settings)
    names = [profile.name for profile in logs.profiles]
    if list(ratios) == [""] and len(names) == 1:
        ratios = {names[0]: ratios[""]}
    paired = [profile for profile in logs.profiles if profile.name in ratios]
    if not paired:
        have = some_of(ratios) if any(ratios) else "no station column"
        raise InputError(
            f"no log is named like a station: {some_of(names)}; the ratios have {have}"
        )
    warn_of_half_spaces(paired)
    fits = _fits(paired, layers_of(paired), ratios, settings.band)
    if unfitted := [name for name in names if name not in fits]:
        warn(f"{len(unfitted):,} logs are not fitted, and stay as they are: {some_of(unfitted)}")
    if spare := [name for name in ratios if name not in names]:
        warn(f"{len(spare):,} stations have ratios but no log: {some_of(spare)}")
    fitted = [
        replace(log, vs=fits[log.name].layers[:, 1]) if log.name in fits else log
        for log in logs.profiles
    ]
    show_table(_changes(logs.profiles, fitted, fits, ratios), "logs", summary)

    def draw(figures: Any) -> Any:
        most = figures.MOST_LOGS
        if len(fits) > most:
            warn(f"the picture shows the first {most} of {len(fits):,} logs")
        return figures.fits_figure(dict(list(fits.items())[:most]))

    write_outputs(outputs, _layer_table(logs.profiles, fitted), summary, draw)
    return summary


def _ratios(settings: Settings) -> dict[str, "FourierRatios"]:
    from shakemesh.readers.site.amplification import read_stations_ratios
    from shakemesh.site.from_ground.log_fitting import fourier_ratios

    if settings.fourier and not (settings.records or settings.reference):
        options = {"encoding": settings.encoding, "decimal": settings.decimal}
        return read_stations_ratios(settings.fourier, **options)
    if settings.records and settings.reference and not settings.fourier:
        records = (
            (record.label.event, record.label.station, record.horizontals, record.step_s)
            for record in sm.read_accelerograms(settings.records)
        )
        return fourier_ratios(records, settings.reference)
    raise InputError("give either --fourier FILE, or --records DIR with --reference IDS")


def _fits(
    profiles: Sequence["Profile"],
    layers: Sequence[Any],
    ratios: dict[str, "FourierRatios"],
    band_hz: tuple[float, float],
) -> dict[str, "LayerFit"]:
    from shakemesh.site import fit_layers

    fits = {}
    refusals = []
    for profile, rows in track(zip(profiles, layers, strict=True), "Fitting", len(profiles)):
        try:
            fits[profile.name] = fit_layers(rows, *ratios[profile.name], band_hz)
        except InputError as error:
            refusals.append(f"{profile.name}: {error}")
    if not fits:
        raise InputError(f"no log can be fitted: {some_of(refusals, 3, '; ')}")
    if refusals:
        warn(some_of(refusals, 10, "; "))
    poor = [name for name, fit in fits.items() if fit.misfit > _MOST_MISFIT or fit.is_at_limit]
    if poor:
        warn(f"velocities alone do not explain the ratio, so check the fit of {some_of(poor)}")
    off = [name for name, fit in fits.items() if max(fit.level, 1 / fit.level) > _MOST_LEVEL]
    if off:
        warn(f"the reference's ground seems unlike the half-space of {some_of(off)}: see the level")
    return fits


def _changes(
    logged: Sequence["Profile"],
    fitted: Sequence["Profile"],
    fits: dict[str, "LayerFit"],
    ratios: dict[str, "FourierRatios"],
) -> "pd.DataFrame":
    import pandas as pd

    from shakemesh.site.from_ground.profiles import average_velocities

    rows = []
    for old, new in zip(logged, fitted, strict=True):
        if new.name not in fits:
            continue
        fit = fits[new.name]
        event_count = len(ratios[new.name][1])
        velocities = (*average_velocities(old), *average_velocities(new))
        rows.append((new.name, event_count, *velocities, fit.misfit_logged, fit.misfit, fit.level))
    names = "station events vs20_logged vs30_logged vs20 vs30 misfit_logged misfit level"
    return pd.DataFrame(rows, columns=names.split()).round(3)


def _layer_table(logged: Sequence["Profile"], fitted: Sequence["Profile"]) -> "pd.DataFrame":
    import numpy as np
    import pandas as pd

    table = pd.concat(
        pd.DataFrame(
            {
                "station": new.name,
                "lon": new.lon,
                "lat": new.lat,
                "thickness": new.thickness_m,
                "vs": new.vs.round(1),
                "density": new.density,
                "q": new.q,
                "vs_logged": old.vs,
                "estimated": new.is_estimated or np.nan,  # a column of only NaN is dropped
            }
        )
        for old, new in zip(logged, fitted, strict=True)
    )
    return table.replace(np.inf, np.nan).dropna(axis=1, how="all").reset_index(drop=True)
