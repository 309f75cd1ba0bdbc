"""A site model as a Dataset, which is its stored format."""

import json
from typing import Any

import numpy as np
import xarray as xr

from shakemesh.core.measures.table import Column
from shakemesh.earthquake.earthquake import KINDS, Earthquake, source_facts
from shakemesh.earthquake.trend import TABLE_MAGNITUDES, LearntAttenuation
from shakemesh.site.model.data import GroundData, LocalResidual, Ratios, SiteData, SiteField, Sites
from shakemesh.site.reference_ground import reference_named

FORMAT = "shakemesh-site-model"
FORMAT_VERSION = 2  # adds the attenuation
_VERSION_WITHOUT_ATTENUATION = 1  # such a model is still written so, and earlier releases open it

_STATION_BY_COLUMN = ("station", "column")
_ATTENUATION_DIMS = ("attenuation_column", "kind", "magnitude", "predictor")


def to_dataset(model: SiteData) -> xr.Dataset:
    sites = model.sites
    observed = model.observed
    field = model.field
    # Each variable's dimensions, values and long name.
    described: dict[str, tuple[Any, Any, str]] = {
        "lon": ("station", sites.lon, "longitude, degrees"),
        "lat": ("station", sites.lat, "latitude, degrees"),
        "vs30": ("station", sites.vs30, "Vs30, m/s"),
        "vs20": ("station", sites.vs20, "Vs20, m/s"),
        "field_vs30": ("station", model.field_vs30, "Vs30 with its gaps filled, m/s"),
        "ln_ratio": (_STATION_BY_COLUMN, model.ln_ratio, "ln amplitude ratio as applied"),
        "ln_average": (_STATION_BY_COLUMN, observed.mean, "mean ln amplitude ratio of the records"),
        "ln_scatter": (
            _STATION_BY_COLUMN,
            observed.scatter,
            "standard deviation of single records",
        ),
        "event_count": (_STATION_BY_COLUMN, observed.count, "events recorded"),
        "ln_average_variance": (_STATION_BY_COLUMN, observed.variance, "variance of ln_average"),
        "distance_coefficients": (("term", "column"), observed.coefficients, "of ln R, R/100 km"),
        "field_intercept": ("column", field.intercept, "ln ratio at Vref, far from stations"),
        "field_exponent": ("column", field.exponent, "exponent of Vs30/Vref"),
        "field_sill": ("column", field.sill, "variance of the correlated residual"),
        "field_nugget": ("column", field.nugget, "variance of the uncorrelated residual"),
        "field_error_scale": ("column", field.error_scale, "met over expected error variance"),
        "field_weights": (_STATION_BY_COLUMN, field.weights, "weights of exp(-distance/range)"),
    }
    if local := field.local:
        described |= {
            "field_weights": (("node", "column"), *described["field_weights"][1:]),
            "field_nodes": (("node", "axis"), local.nodes_m, "Earth-centred cluster centres, m"),
            "local_residual": (
                _STATION_BY_COLUMN,
                local.residual,
                "ln ratio that the clusters leave",
            ),
            "local_trust": ("station", local.trust, "weight in the local term"),
        }
    if ground := model.ground:
        described |= {
            "ground_method": ("station", ground.method, "what the ratios come from"),
            "ground_reference": ("station", ground.reference, "that method's own reference"),
            "ground_estimated": (_STATION_BY_COLUMN, ground.estimated, "from ground data"),
            "curve_station": ("curve", ground.curve_rows, "position along station"),
            "curve_power": (("curve", "band"), ground.power, "G², even ln bands of 0.05-50 Hz"),
        }
    if ground and ground.fades:
        described |= {
            "ground_remark": ("station", ground.remark, "how its log was extended"),
            "ground_uncertain": ("station", ground.uncertain, "shrunk towards the field"),
        }
    coordinates = {"station": sites.station, "column": _names(model.columns)}
    version = _VERSION_WITHOUT_ATTENUATION
    if learnt := model.attenuation:
        version = FORMAT_VERSION
        coordinates |= {
            "attenuation_column": _names(learnt.columns),
            "kind": np.array(KINDS, dtype=object),
            "magnitude": TABLE_MAGNITUDES,
        }
        described |= {
            "attenuation_change": (
                _ATTENUATION_DIMS,
                learnt.change,
                "added to the trend's coefficients",
            ),
            "attenuation_covariance": (
                (*_ATTENUATION_DIMS, "other_predictor"),
                learnt.covariance,
                "of an earthquake's coefficients about those",
            ),
        }
    attributes = {
        "format": FORMAT,
        "format_version": version,
        "reference": model.reference,
        "vref_m_s": model.vref_m_s,
        "reference_vs30": model.level.vs30_m_s,
        "reference_assumed": model.level_assumed,
        "earthquake": source_facts(ground.earthquake) if ground else None,
        "field_range_m": field.range_m,
        "provenance": json.dumps(model.provenance, ensure_ascii=False),
    }
    if local:
        attributes["local_fade_m"] = local.fade_m
    return xr.Dataset(
        {name: (dims, data, {"long_name": text}) for name, (dims, data, text) in described.items()},
        coordinates,
        attributes,
    )


def from_dataset(stored: xr.Dataset) -> SiteData:
    provenance = json.loads(stored.attrs["provenance"])
    vref_m_s = float(stored.attrs["vref_m_s"])
    # Version 0.1 kept the earthquake, and the reference's Vs30, in the provenance alone.
    facts = provenance | stored.attrs
    ground = None
    if "ground_method" in stored:
        ground = _ground(stored, Earthquake(**facts["earthquake"]))
    return SiteData(
        sites=Sites(
            station=_texts(stored["station"]),
            lon=stored["lon"].to_numpy(),
            lat=stored["lat"].to_numpy(),
            vs30=stored["vs30"].to_numpy(),
            vs20=stored["vs20"].to_numpy(),
        ),
        columns=_columns(stored["column"]),
        observed=Ratios(
            mean=stored["ln_average"].to_numpy(),
            scatter=stored["ln_scatter"].to_numpy(),
            count=stored["event_count"].to_numpy(),
            variance=stored["ln_average_variance"].to_numpy(),
            coefficients=stored["distance_coefficients"].to_numpy(),
        ),
        ln_ratio=stored["ln_ratio"].to_numpy(),
        field=_field(stored),
        field_vs30=stored["field_vs30"].to_numpy(),
        level=reference_named(facts["reference"], vref_m_s, facts.get("reference_vs30")),
        level_assumed=facts.get("reference_assumed", False),
        vref_m_s=vref_m_s,
        provenance=provenance,
        ground=ground,
        attenuation=_attenuation(stored),
    )


def _field(stored: xr.Dataset) -> SiteField:
    local = None
    if "local_fade_m" in stored.attrs:
        local = LocalResidual(
            nodes_m=stored["field_nodes"].to_numpy(),
            residual=stored["local_residual"].to_numpy(),
            trust=stored["local_trust"].to_numpy(),
            fade_m=float(stored.attrs["local_fade_m"]),
        )
    return SiteField(
        range_m=float(stored.attrs["field_range_m"]),
        intercept=stored["field_intercept"].to_numpy(),
        exponent=stored["field_exponent"].to_numpy(),
        sill=stored["field_sill"].to_numpy(),
        nugget=stored["field_nugget"].to_numpy(),
        weights=stored["field_weights"].to_numpy(),
        error_scale=stored["field_error_scale"].to_numpy(),
        local=local,
    )


def _texts(stored: xr.DataArray) -> Any:
    return np.array(stored.to_numpy().tolist(), dtype=object)


def _names(columns: tuple[Column, ...]) -> Any:
    return np.array([column.name for column in columns], dtype=object)


def _columns(names: xr.DataArray) -> tuple[Column, ...]:
    return tuple(map(Column.parse, names.to_numpy().tolist()))


def _attenuation(stored: xr.Dataset) -> LearntAttenuation | None:
    if stored.attrs["format_version"] == _VERSION_WITHOUT_ATTENUATION:
        return None
    return LearntAttenuation(
        _columns(stored["attenuation_column"]),
        stored["attenuation_change"].to_numpy(),
        stored["attenuation_covariance"].to_numpy(),
    )


def _ground(stored: xr.Dataset, earthquake: Earthquake) -> GroundData:
    count = stored.sizes["station"]
    fades = "ground_remark" in stored  # version 0.1 stored neither remarks nor uncertainty
    return GroundData(
        method=_texts(stored["ground_method"]),
        reference=_texts(stored["ground_reference"]),
        estimated=stored["ground_estimated"].to_numpy(),
        curve_rows=stored["curve_station"].to_numpy(),
        power=stored["curve_power"].to_numpy(),
        earthquake=earthquake,
        remark=_texts(stored["ground_remark"]) if fades else np.full(count, "", object),
        uncertain=stored["ground_uncertain"].to_numpy() if fades else np.zeros(count, bool),
        fades=fades,
    )
