"""The commands that take past earthquakes: shakemesh calibrate and validate."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import shakemesh as sm
from shakemesh.cli.command import Summary, track
from shakemesh.cli.loading import (
    drawn_stations,
    engine_options,
    load_observations,
    load_vs30,
    outputs_of,
    require_outputs,
    selection_of,
    station_names,
)
from shakemesh.cli.settings import CALIBRATION, QUAKE, READING, RECORDS, Settings
from shakemesh.cli.summaries import describe_model, text_table
from shakemesh.core.errors import InputError

CALIBRATE_FLAGS = (
    {"": "output regression draw stations vs30 vref"} | CALIBRATION | RECORDS | READING
)


def run_calibrate(settings: Settings) -> Summary:
    """Learn each station's amplification from past earthquakes.

    -o takes the model (.zarr), its ratios (.csv) and a picture (.png) of them, against Vs30
    if the stations have it. With --draw all, or --draw IDS, it shows their ratios and scatter.
    INPUT may be a live service's store. With hypocentres and magnitudes, the model also holds
    the network's own attenuation, which map --earthquake follows.

    Example: shakemesh calibrate catalogue.csv -o site.zarr -o ratios.csv
    """
    from shakemesh.site.from_records.reference_stations import require_velocity_regression
    from shakemesh.writers.csv_table import write_frame
    from shakemesh.writers.site_files import write_site_model

    outputs = require_outputs(settings, "site.zarr", ".csv", ".png")
    summary = Summary()
    if settings.vs30 == "none":
        raise InputError("--vs30 none is for mapping; calibration uses any Vs30 that it is given")
    observations = load_observations(settings)
    chosen = selection_of(settings)
    if settings.vref:
        chosen["vref_m_s"] = settings.vref
    model = sm.calibrate(
        observations,
        reference=settings.reference,
        vs30=None if settings.vs30 == "stations" else load_vs30(settings),
        averages=settings.averages,
        **chosen,
    )
    drawn = drawn_stations(settings, model.sites.station.tolist(), may_be_all=True)
    summary.add(
        f"Records: {len(observations):,} usable, {len(observations.set_aside)} set aside",
        records=len(observations),
        set_aside=list(map(str, observations.set_aside)),
    )
    describe_model(model, summary)
    regression = require_velocity_regression(model) if settings.regression else model.regression()
    if len(regression):
        table = regression.drop(columns="period_s")
        summary.add(
            f"log10 ratio = A log10 AVS + B\n{text_table(table)}",
            regression=table.to_dict("records"),
        )
    for path in outputs:
        write_site_model(model, path, stations=drawn)
    written = list(outputs)
    if settings.regression:
        write_frame(regression, settings.regression)
        written.append(settings.regression)
    summary.wrote(written)
    return summary


_METHOD = "vs30 vref neighbours space method measure uncertainty suspects kind"
VALIDATE_FLAGS = (
    {"": "output draw event test_event stations protocol predictors around"}
    | QUAKE
    | {"Method": _METHOD}
    | CALIBRATION
    | RECORDS
    | READING
)


def run_validate(settings: Settings) -> Summary:
    """Measure the error at held-out stations, beside simpler methods.

    -o takes the plots (.png) and every prediction (.csv). With --draw IDS, the picture is of
    those stations' accuracy, event by event.

    Example: shakemesh validate catalogue.csv --method kriging -o errors.png
    """
    from shakemesh.site.from_records.reference_stations import Selection
    from shakemesh.writers.csv_table import write_frame

    outputs = outputs_of(settings, ".png", ".csv")
    # With a reference, the other events calibrate.
    test_events = [settings.event] if settings.event and settings.reference else []
    reading = settings.model_copy(update={"event": None}) if test_events else settings
    test_events += settings.test_event
    observations = load_observations(reading)
    summary = Summary()
    options = engine_options(settings)
    for name in ("mask", "max_distance_km", "layers"):  # a shared settings file may hold them
        del options[name]
    validation = sm.validate(
        observations,
        protocol=settings.protocol or ("split" if settings.predictors else "folds"),
        predictors=station_names(settings.predictors),
        test_events=test_events,
        around=sm.read_earthquake(settings.around) if settings.around else None,
        reference=settings.reference,
        selection=Selection(**selection_of(settings)),
        averages=settings.averages,
        progress=partial(track, description="Predicting"),
        **options,
    )
    scores = validation.scores
    drawn = drawn_stations(settings, sorted(set(validation.predictions["station"])))
    summary.add(
        f"Hold-out test, {validation.description}; {len(observations.set_aside)} rows set aside\n"
        "Error is ln(predicted / observed), or the difference in intensity.",
        description=validation.description,
        scores=json.loads(scores.to_json(orient="records")),
    )
    summary.add(_score_table(scores))
    for path in outputs:
        if path.suffix.lower() == ".csv":
            write_frame(validation.predictions, path)
        else:
            _draw(validation, drawn, path)
    summary.wrote(outputs)
    return summary


def _draw(validation: Any, stations: list[str], path: Path) -> None:
    from shakemesh.writers.drawing.figures import write_figure
    from shakemesh.writers.drawing.validation_figures import station_figure, validation_figure

    predictions = validation.predictions
    scores = validation.scores
    if stations:
        on_trial = predictions[predictions["method"] == scores["method"].iloc[-1]]
        write_figure(station_figure(on_trial, stations), path)
    else:
        title = f"Hold-out test, {validation.description}"
        write_figure(validation_figure(predictions, scores, title), path)


def _score_table(scores: Any) -> str:
    methods = list(dict.fromkeys(scores["method"]))
    lines = [f"  {number}  {method}" for number, method in enumerate(methods, start=1)]
    headers = [f"{number}: RMSE (bias)" for number in range(1, len(methods) + 1)]
    lines.append(f"{'':<12}{'records':>8}" + "".join(f"{header:>17}" for header in headers))
    for column, rows in scores.groupby("column", sort=False):
        cells = [f"{row.rmse:.3f} ({row.bias:+.3f})" for row in rows.itertuples()]
        line = f"{column:<12}{rows['records'].max():>8}" + "".join(f"{cell:>17}" for cell in cells)
        held = ", ".join(f"{share:.0%}" for share in rows["within_90"].dropna())
        if held:
            line += f"   90 % intervals hold {held}"
        lines.append(line)
    return "\n".join(lines)
