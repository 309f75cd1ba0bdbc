"""A site model as a store, a table or a picture."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from shakemesh.core.errors import InputError, some_of
from shakemesh.core.measures.table import Column
from shakemesh.site.from_ground.against_records import describe_disagreements
from shakemesh.site.from_ground.ground_model import other_references
from shakemesh.site.from_records.reference_stations import velocity_regression
from shakemesh.site.model.data import SiteData
from shakemesh.site.model.store import FORMAT, to_dataset
from shakemesh.writers.atomic import replacing
from shakemesh.writers.csv_table import write_frame
from shakemesh.writers.zarr_store import write_dataset


def write_site_model(
    model: SiteData, path: Path, show: str | None = None, stations: Sequence[str] = ()
) -> None:
    """A picture shows the measure `show` of ground data, or the ratios of `stations`."""
    ending = path.suffix.lower()
    if ending == ".csv":
        write_frame(ratio_table(model), path)
    elif ending == ".png":
        from shakemesh.writers.drawing.figures import write_figure
        from shakemesh.writers.drawing.site_figures import (
            amplification_figure,
            ratio_figure,
            regression_figure,
        )

        if model.ground:
            write_figure(amplification_figure(model, shown_column(model, show)), path)
        elif len(velocity_regression(model)) and (not stations or "regression" in path.stem):
            write_figure(regression_figure(model), path)
        else:
            write_figure(ratio_figure(model, stations), path)
    elif ending in (".zarr", ""):
        with replacing(path, FORMAT) as draft:
            write_dataset(to_dataset(model), draft)
    else:
        raise InputError(f"cannot tell the format of {path}: end it in .zarr, .csv or .png")


def ratio_table(model: SiteData) -> pd.DataFrame:
    """Ratios, or increments for intensity. Scatter is in ln, or in intensity."""
    sites = model.sites
    observed = model.observed
    table: dict[str, Any] = {"station": sites.station, "lon": sites.lon, "lat": sites.lat}
    speeds = {"vs30": sites.vs30, "vs20": sites.vs20}
    table |= {name: speed for name, speed in speeds.items() if not np.isnan(speed).all()}
    table |= {"reference": model.reference, "vref": model.vref_m_s}
    if model.ground:
        table |= {"method": model.ground.method, "method_reference": model.ground.reference}
        if any(remarks := _remarks(model)):
            table["remark"] = remarks
    for index, column in enumerate(model.columns):
        scale = column.measure.per_ln_amplitude
        if model.ground:  # it has no records to average
            ratio = model.ln_ratio[:, index]
            table[column.name] = ratio * scale if scale else np.exp(ratio)
            if other := other_references(model.columns, model.ground).get(column.name):
                table[f"{column.name}_reference"] = other
            continue
        for suffix, ln_ratio in (("", model.ln_ratio), ("_average", observed.mean)):
            ratio = ln_ratio[:, index]
            table[column.name + suffix] = ratio * scale if scale else np.exp(ratio)
        table[f"{column.name}_scatter"] = observed.scatter[:, index] * (scale or 1)
        table[f"{column.name}_events"] = observed.count[:, index]
    return pd.DataFrame(table)


def _remarks(model: SiteData) -> list[str]:
    assert model.ground
    parts = [[remark] if remark else [] for remark in model.ground.remark]
    for row, text in describe_disagreements(model, model.columns[0]).items():
        parts[row].append(text)
    return ["; ".join(own) for own in parts]


def shown_column(model: SiteData, name: str | None) -> Column:
    column = Column.parse(name) if name else model.columns[0]
    if model.mix_for(column) is None:
        raise InputError(
            f"the model has no {name}; it has {some_of(c.name for c in model.columns)}"
        )
    return column
