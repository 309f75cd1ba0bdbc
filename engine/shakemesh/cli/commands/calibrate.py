"""shakemesh calibrate"""

import shakemesh as sm
from shakemesh.cli.command import Summary
from shakemesh.cli.loading import (
    drawn_stations,
    load_observations,
    load_vs30,
    require_outputs,
    selection_of,
)
from shakemesh.cli.settings.options import CALIBRATION, READING, RECORDS, Settings
from shakemesh.cli.summaries import describe_model, text_table
from shakemesh.core.errors import InputError

FLAGS = {"": "output regression draw stations vs30 vref"} | CALIBRATION | RECORDS | READING


def run(settings: Settings) -> Summary:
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
