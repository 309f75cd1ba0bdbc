"""The public site model: the data of `site.model`, joined to the files that hold it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import pandas as pd

from shakemesh.core.errors import InputError
from shakemesh.core.keywords import spelt_out
from shakemesh.core.observations import Observations, require_observations
from shakemesh.readers.files.opening import PathLike
from shakemesh.readers.places import StationList
from shakemesh.readers.saved import read_site_store
from shakemesh.readers.site.amplification import read_ratio_table
from shakemesh.readers.tables.options import TableKeywords, TableOptions
from shakemesh.readers.tables.table import TableInput
from shakemesh.site.from_ground.profiles import Extrapolation
from shakemesh.site.from_records.calibration import calibrate_sites
from shakemesh.site.from_records.reference_stations import Selection, velocity_regression
from shakemesh.site.model.data import SiteData
from shakemesh.site.vs30 import DEFAULT_VREF_M_S, require_vref
from shakemesh.site.vs30_maps import Vs30Map
from shakemesh.writers.site_files import ratio_table, write_site_model

if TYPE_CHECKING:
    from shakemesh.site.from_ground.curves import Curve


class SiteModel(SiteData):
    """Amplification at stations, and a field between them. Pass it as `site=`.

    It comes from `calibrate`, `load`, `from_table` or `from_ground`.

    Examples
    --------
    >>> model.reference
    'engineering bedrock, 400 m/s'
    """

    @classmethod
    def load(cls, path: PathLike) -> "SiteModel":
        """Open a model that `save` wrote.

        Parameters
        ----------
        path
            Its .zarr folder.

        Returns
        -------
        The model.

        Examples
        --------
        >>> model.save("site.zarr")
        >>> sm.SiteModel.load("site.zarr").vref_m_s
        400.0
        """
        return cls._from_data(read_site_store(Path(path)))

    @classmethod
    @spelt_out(TableOptions)
    def from_table(
        cls,
        source: PathLike | pd.DataFrame,
        *,
        stations: TableInput | StationList | Observations | None = None,
        vs30: Vs30Map | None = None,
        vref_m_s: float | None = None,
        **table_options: Unpack[TableKeywords],
    ) -> "SiteModel":
        """Build a model from your own ratios: a row a station, a column a measure or period.

        Parameters
        ----------
        source
            A path or a DataFrame. For intensity it holds increments.
        stations
            Positions for rows that lack them.
        vs30, vref_m_s
            A `read_vs30` for sites that have none, and the Vs30 of the bedrock that ratios refer
            to.
        **table_options
            How to read a table that does not say so itself: see `read_observations`.

        Returns
        -------
        The model, which takes the ratios as exact.

        Examples
        --------
        >>> ratios = pd.DataFrame({"station": ["0012", "0013"], "si": [1.5, 2.5]})
        >>> own = sm.SiteModel.from_table(ratios, stations="stations.csv")
        >>> own.to_dataframe().si.round(1).tolist()
        [1.5, 2.5]
        """
        return cls._from_data(
            read_ratio_table(source, stations, vs30, vref_m_s, dict(table_options))
        )

    @classmethod
    @spelt_out(TableOptions)
    def from_ground(
        cls,
        sources: TableInput | Sequence[TableInput],
        *,
        ratios: SiteData | None = None,
        vref_m_s: float | None = None,
        measures: Sequence[str] | None = None,
        correction: str = "hyperbolic",
        curves: Mapping[str, "Curve"] | None = None,
        vs30: Vs30Map | None = None,
        extrapolation: Extrapolation | None = None,
        **table_options: Unpack[TableKeywords],
    ) -> "SiteModel":
        """Build a model from tables of layers, H/V peaks, f1 and Gmax, or Vs30.

        Parameters
        ----------
        sources
            One table or several, which join on `station`.
        ratios
            A calibrated model, which wins where it has a ratio.
        vref_m_s
            The level to bring all sites to. Without it, differing references are refused.
        measures
            Only these, such as ["si", "sv"].
        correction
            For H/V sites: "hyperbolic", "gamma", "lognormal", "take" or "shin-take".
        curves
            By name, for a table's `curve` column, which otherwise names a file beside it.
        vs30, extrapolation
            A `read_vs30` for sites that have none; coefficients by depth for logs short of 30 m.
        **table_options
            How to read a table that does not say so itself: see `read_observations`.

        Returns
        -------
        The model for a crustal Mw 5.2; see `for_event`.

        Examples
        --------
        >>> len(sm.SiteModel.from_ground(["sites.csv", "logs.csv"], vref_m_s=400).to_dataframe())
        7
        """
        from shakemesh.readers.site.surveys import read_surveys
        from shakemesh.site.from_ground.ground_model import ground_model

        if vref_m_s is not None:
            require_vref(vref_m_s)
        if not isinstance(ratios, SiteData | None):
            raise InputError(f"ratios must be a SiteModel, not {ratios!r}")
        _require_vs30_map(vs30)
        tables: list[Any] = list(sources) if isinstance(sources, list | tuple) else [sources]
        surveys, read = read_surveys(tables, curves or {}, extrapolation, dict(table_options))
        digests = [*read, vs30.digest] if vs30 else read
        inputs = {"inputs": [asdict(digest) for digest in digests]}
        names = [measures] if isinstance(measures, str) else measures
        return cls._from_data(
            ground_model(surveys, names, ratios, vs30, vref_m_s, correction, inputs)
        )

    def for_event(self, magnitude: float, kind: str, fmax_hz: float = 6.0) -> "SiteModel":
        """The model for this earthquake. Only what comes from site curves changes.

        Parameters
        ----------
        magnitude, kind, fmax_hz
            As for `site.Earthquake`.

        Returns
        -------
        A new model.

        Examples
        --------
        >>> ground = sm.SiteModel.from_ground(["sites.csv", "logs.csv"], vref_m_s=400)
        >>> ground.for_event(7, "intraslab").provenance["method"]
        'ground data, for intraslab Mw 7'
        """
        from shakemesh.earthquake.earthquake import Earthquake
        from shakemesh.site.from_ground.ground_model import for_earthquake

        return self._from_data(for_earthquake(self, Earthquake(magnitude, kind, fmax_hz)))

    def save(self, path: PathLike) -> None:
        """Write the model, replacing what is there atomically.

        Parameters
        ----------
        path
            A .zarr store; the ratios as .csv; or as .png the Vs30 regression, the ratios if there
            is no Vs30, or a map of a model from ground data.

        Examples
        --------
        >>> model.save("ratios.csv")
        >>> len(pd.read_csv("ratios.csv"))
        40
        """
        write_site_model(self, Path(path))

    def to_dataframe(self) -> pd.DataFrame:
        """Each station's ratio as applied, with its plain average, scatter and event count.

        Returns
        -------
        A row for each station.

        Examples
        --------
        >>> len(model.to_dataframe())
        40
        """
        return ratio_table(self)

    def regression(self) -> pd.DataFrame:
        """A, B and the correlation of log10 ratio = A log10 AVS + B, for AVS30 and AVS20.

        Returns
        -------
        A row for each velocity and column.

        Examples
        --------
        >>> bool((model.regression().A < 0).all())  # soft ground amplifies
        True
        """
        return velocity_regression(self)

    @classmethod
    def _from_data(cls, data: SiteData) -> "SiteModel":
        return cls(**{field.name: getattr(data, field.name) for field in fields(data)})


def calibrate(
    observations: Observations,
    *,
    reference: str | Sequence[str] = (),
    vs30: Vs30Map | None = None,
    vref_m_s: float = DEFAULT_VREF_M_S,
    max_magnitude: float = Selection.max_magnitude,
    max_epicentral_km: float = Selection.max_epicentral_km,
    min_reference_pga_gal: float = Selection.min_reference_pga_gal,
    averages: str = "shrunk",
) -> SiteModel:
    """Learn each station's amplification from many events.

    Where events have an epicentre and a magnitude, the network's attenuation is learnt as well.
    Maps with an `earthquake` then follow it.

    Parameters
    ----------
    observations
        Two or more events, from `read_observations`.
    reference
        Rock stations to take ratios to. By default event and station terms are solved together.
    vs30, vref_m_s
        A `read_vs30` for sites that have none, and the Vs30 of the bedrock that ratios refer to.
    max_magnitude, max_epicentral_km, min_reference_pga_gal
        With a reference, the events to average over.
    averages
        "shrunk" towards the site field, or "plain" as in Suetomi et al. (2012).

    Returns
    -------
    A `SiteModel`.

    Examples
    --------
    >>> sm.calibrate(sm.read_observations("catalogue.csv")).provenance["method"]
    'event and station terms'
    """
    require_observations(observations)
    require_vref(vref_m_s)
    _require_vs30_map(vs30)
    references = [reference] if isinstance(reference, str) else list(reference)
    selection = Selection(max_magnitude, max_epicentral_km, min_reference_pga_gal)
    if selection != Selection() and not references:
        raise InputError("the limits on magnitude, distance and PGA apply only with a reference")
    return SiteModel._from_data(
        calibrate_sites(observations, references, selection, vs30, vref_m_s, averages)
    )


def _require_vs30_map(vs30: object) -> None:
    if not isinstance(vs30, Vs30Map | None):
        raise InputError(f"vs30 must be the result of read_vs30, not {vs30!r}")
