"""Damage curves by their name, or from a file of either kind."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Unpack

import pandas as pd

from shakemesh.core.errors import InputError
from shakemesh.core.keywords import spelt_out
from shakemesh.core.measures.table import STANDARD_GRAVITY_GAL, Column
from shakemesh.impact.curves.curve import DamageCurves, Lognormal, SharedCurve
from shakemesh.impact.curves.names import PUBLISHED_CURVES, type_key
from shakemesh.readers.files.opening import InputFile, PathLike
from shakemesh.readers.files.signatures import reads
from shakemesh.readers.impact import nrml
from shakemesh.readers.impact.curve_table import read_curve_table, read_factors
from shakemesh.readers.tables.options import TableKeywords, TableOptions
from shakemesh.readers.tables.usage import collecting_usage

_PUBLISHED = Path(__file__).with_name("published")
_BUILDINGS = "hazus-buildings"
_BETA_FROM = {"0.4": "the same library", "0.64": "ShakeCast's table"}


@spelt_out(TableOptions)
@reads("curves")
def read_damage_curves(
    source: PathLike | pd.DataFrame,
    factors: PathLike | pd.DataFrame | None = None,
    **table_options: Unpack[TableKeywords],
) -> DamageCurves:
    """Read curves of repairs per km, or of damage states.

    Parameters
    ----------
    source
        A table of curves, or OpenQuake's NRML fragility file. Or a name: "ala-2001", "hazus-pipes",
        "hazus-buildings-beta-0.4" or "hazus-buildings-beta-0.64".
    factors
        A table of the factors of pipes' materials and diameters. It replaces a name's own.
    **table_options
        How to read a table that does not say so itself: see `read_observations`.

    Returns
    -------
    Curves, for `assess_impact`.

    Examples
    --------
    >>> len(sm.read_damage_curves("hazus-buildings-beta-0.64").fragilities)
    128
    """
    options = TableOptions(**table_options)
    if isinstance(source, pd.DataFrame):
        curves = read_curve_table(source, options)
    elif isinstance(source, str) and source in PUBLISHED_CURVES:
        with collecting_usage():  # our own files' columns are nothing to tell
            curves = _published(source)
    else:
        _require_file(source)
        file = InputFile.read(source)
        is_xml = file.opening.startswith("<")
        curves = nrml.read_fragility(file) if is_xml else read_curve_table(file, options)
    if factors is None:
        return curves
    table, digest = read_factors(factors, replace(options, columns={}, units={}, sheet=None))
    return replace(curves, factors=table, digests=(*curves.digests, digest))


def _require_file(source: PathLike) -> None:
    if not isinstance(source, str | os.PathLike) or os.path.exists(source):  # noqa: PTH110
        return
    if Path(source).name.lower().startswith(_BUILDINGS):
        raise InputError(
            "Hazus's buildings are published with two values of beta, whose results differ "
            f"severalfold: choose {_BUILDINGS}-beta-0.4 or {_BUILDINGS}-beta-0.64"
        )
    raise InputError(f"curves {source} are neither a file nor one of {', '.join(PUBLISHED_CURVES)}")


def _published(name: str) -> DamageCurves:
    if name.startswith(_BUILDINGS):
        return _hazus_buildings(name, name.rpartition("-")[2])
    file = replace(InputFile.read(_PUBLISHED / f"{name}.csv"), name=name)
    curves = read_curve_table(file, TableOptions())
    factors = _PUBLISHED / f"{name}-factors.csv"
    if not factors.exists():
        return curves
    table, _ = read_factors(replace(InputFile.read(factors), name=name), TableOptions())
    return replace(curves, factors=table)


def _hazus_buildings(name: str, beta: str) -> DamageCurves:
    path = _PUBLISHED / f"{_BUILDINGS}.csv"
    medians_g = pd.read_csv(path, index_col="type")
    source = f"FEMA Hazus 6.1, US buildings, as in simcenter-dlml 3.2; beta from {_BETA_FROM[beta]}"
    curves = {
        type_key(str(kind)): SharedCurve(
            name,
            source,
            Column("pga"),
            tuple(medians_g.columns),
            tuple(Lognormal(median, float(beta)) for median in medians),
            STANDARD_GRAVITY_GAL,
        )
        for kind, medians in medians_g.iterrows()
    }
    digest = replace(InputFile.read(path).digest, name=name)
    # ShakeCast writes C1L-HC as C1LH.
    other_names = {key.replace("-", "").removesuffix("c"): key for key in curves}
    return DamageCurves(name, {}, curves, None, (digest,), other_names)
