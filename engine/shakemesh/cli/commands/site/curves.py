"""From microtremors to a site curve and its amplification: site hv, correct, amplify and psi."""

import math
from typing import TYPE_CHECKING

from shakemesh.cli.command import Summary
from shakemesh.cli.commands.site.shared import (
    curve_table,
    event_of,
    only_input,
    show_table,
    write_outputs,
)
from shakemesh.cli.loading import outputs_of, spectra_named, table_options
from shakemesh.cli.settings import EARTHQUAKE, TABLES, Settings
from shakemesh.cli.settings_file import flag_of
from shakemesh.core.errors import InputError

if TYPE_CHECKING:
    from shakemesh.site.from_ground.curves import Curve

HV_FLAGS = {
    "": "output title sampling_rate",
    "Method": "window_length band smoothing transient_ratio keep_transients",
} | TABLES


def run_hv(settings: Settings) -> Summary:
    """The H/V ratio of a microtremor record, and its peak.

    -o takes the curve (.csv) and its picture (.png).

    Example: shakemesh site hv noise.mseed -o hv.csv -o hv.png
    """
    import pandas as pd

    from shakemesh.readers.site.microtremor import read_microtremor
    from shakemesh.site import hv_ratio

    outputs = outputs_of(settings, ".csv", ".png")
    summary = Summary()
    record = read_microtremor(settings.input, settings.sampling_rate, **table_options(settings))
    result = hv_ratio(
        record.components,
        record.step_s,
        window_s=settings.window_length,
        band_hz=settings.band,
        smoothing=settings.smoothing,
        transient_ratio=None if settings.keep_transients else settings.transient_ratio,
    )
    summary.add(
        f"{record.station}: {len(result.windows)} windows of {settings.window_length:g} s used, "
        f"{result.rejected} rejected for transients or gaps",
        station=record.station,
        windows=len(result.windows),
        rejected=result.rejected,
    )
    summary.add(
        f"H/V peak: {result.peak:.3f} at {result.peak_hz:.4g} Hz\n"
        f"Scatter between windows: a factor of {math.exp(result.peak_ln_scatter):.2f} in height, "
        f"{math.exp(result.peak_hz_ln_scatter):.2f} in frequency",
        hv_frequency=result.peak_hz,
        hv_peak=result.peak,
        hv_frequency_ln_scatter=result.peak_hz_ln_scatter,
        hv_peak_ln_scatter=result.peak_ln_scatter,
    )
    table = pd.DataFrame(
        {"frequency_hz": result.frequency_hz, "hv": result.ratio, "ln_scatter": result.ln_scatter}
    )
    title = settings.title or record.station
    write_outputs(outputs, table, summary, lambda figures: figures.hv_figure(result, title))
    return summary


_DATA = ("hv_frequency", "hv_peak", "reference_hv_peak", "reference_hv_frequency", "fourier")
# The settings that a correction needs, and those that it can also use.
_USUAL_DATA = (("hv_frequency", "hv_peak"), ("reference_hv_peak", "reference_hv_frequency"))
_DATA_OF = {
    "matsu": (("fourier",), ()),
    "take": (("hv_frequency",), ("reference_hv_frequency",)),
    "shin-take": (("hv_frequency", "hv_peak", "reference_hv_peak"), ("reference_hv_frequency",)),
}
CORRECT_FLAGS = {"": "output correction title", "The target site": " ".join(_DATA)} | TABLES


def run_correct(settings: Settings) -> Summary:
    """A site's curve, from a reference site's curve and H/V peaks or Fourier ratios.

    -o takes the curve (.csv) and its picture (.png).

    Example: shakemesh site correct known.csv --hv-frequency 0.71 --hv-peak 4.3 -o curve.csv
    """
    from shakemesh.readers.site.amplification import read_curve

    outputs = outputs_of(settings, ".csv", ".png")
    summary = Summary()
    method = settings.correction or ("matsu" if settings.fourier else "hyperbolic")
    needed, optional = _DATA_OF.get(method, _USUAL_DATA)
    given = [name for name in _DATA if getattr(settings, name)]
    if absent := [flag_of(name) for name in needed if name not in given]:
        raise InputError(f"the {method} correction needs {' and '.join(absent)}")
    usable = (*needed, *optional)
    if spare := [flag_of(name) for name in given if name not in usable]:
        raise InputError(f"the {method} correction does not use {' or '.join(spare)}")
    known = read_curve(only_input(settings, "a reference curve"), **table_options(settings))
    curve = _corrected(known, method, settings)
    known_peak_hz, known_peak = known.peak(settings.reference_hv_frequency)
    peak_hz, peak = curve.peak(settings.hv_frequency)
    summary.add(
        f"Reference site: peak {known_peak:.3g} at {known_peak_hz:.3g} Hz\n"
        f"Corrected ({method}): peak {peak:.3g} at {peak_hz:.3g} Hz, relative to {curve.reference}",
        correction=method,
        peak=peak,
        peak_hz=peak_hz,
        reference=curve.reference.name,
    )
    both = {"Reference site": known, f"Corrected ({method})": curve}
    title = settings.title or ""
    table = curve_table(curve)
    write_outputs(outputs, table, summary, lambda figures: figures.curves_figure(both, title))
    return summary


def _corrected(known: "Curve", method: str, settings: Settings) -> "Curve":
    from shakemesh.readers.site.amplification import read_fourier_ratios
    from shakemesh.site.from_ground import curves

    if settings.fourier:
        options = {"encoding": settings.encoding, "decimal": settings.decimal}
        return curves.matsu(known, *read_fourier_ratios(settings.fourier, **options))
    assert settings.hv_frequency
    curves.warn_of_range(method, [settings.hv_frequency])
    peaks = settings.hv_peak, settings.reference_hv_peak, settings.reference_hv_frequency
    return curves.corrected(known, method, settings.hv_frequency, *peaks)


AMPLIFY_FLAGS = {
    "": "output peak fit_peaks vref title",
    "Earthquake": EARTHQUAKE,
    "Measures": "measure periods damping filter",
} | TABLES


def run_amplify(settings: Settings) -> Summary:
    """A site curve's amplification of every measure, in a given earthquake.

    -o takes the table (.csv) and a picture (.png).

    Example: shakemesh site amplify curve.csv --magnitude 7 --kind intraslab -o ratios.csv
    """
    import pandas as pd

    from shakemesh import site
    from shakemesh.site.from_ground.spectral import ESTABLISHED, USUAL_MEASURES, columns_named
    from shakemesh.site.vs30 import require_vref

    outputs = outputs_of(settings, ".csv", ".png")
    summary = Summary()
    event = event_of(settings)
    if not event:
        raise InputError("name the earthquake, as in --magnitude 7 --kind crustal")
    earthquake = site.Earthquake(*event)
    curves = _curves(settings, summary)
    curve = list(curves.values())[-1]
    if settings.vref:
        require_vref(settings.vref)
    level = site.Reference.bedrock(settings.vref) if settings.vref else curve.reference
    columns = columns_named([*(settings.measure or USUAL_MEASURES), *spectra_named(settings)])
    is_exact = settings.filter == "exact"
    ratios = {}
    for column in columns:
        ratio = site.amplification(curve, column.name, earthquake, exact_filter=is_exact)
        ratios[column.name] = ratio.relative_to(level)
    table = pd.DataFrame({"measure": list(ratios), "amplification": [*map(float, ratios.values())]})
    table["form"] = [
        "increment" if column.measure.per_ln_amplitude else "ratio" for column in columns
    ]
    table["basis"] = ["published" if name in ESTABLISHED else "extension" for name in ratios]
    summary.add(
        f"For {earthquake} (corner {earthquake.corner_hz:.3g} Hz), relative to {level}",
        corner_hz=earthquake.corner_hz,
        reference=level.name,
    )
    if "intensity" in ratios:
        used = "JMA's exact filter" if is_exact else "eq. 16 of Nishikawa et al. 2019"
        summary.add(f"Intensity is by {used}", intensity_filter=settings.filter)
    show_table(table, "amplifications", summary)
    table["reference"] = level.name
    title = settings.title or str(earthquake)
    write_outputs(
        outputs, table, summary, lambda figures: figures.curves_figure(curves, title, ratios)
    )
    return summary


def _curves(settings: Settings, summary: Summary) -> dict[str, "Curve"]:
    """The curves to draw, by their labels. The last is the one to use."""
    import pandas as pd

    from shakemesh.readers.site.amplification import read_curve
    from shakemesh.site import fit_peaks, peak_curve

    if settings.peak:
        if settings.input or settings.fit_peaks is not None:
            raise InputError("--peak replaces the curve, so it cannot go with one or --fit-peaks")
        return {"Peaks": peak_curve(settings.peak)}
    curve = read_curve(only_input(settings, "a curve, or else --peak"), **table_options(settings))
    if settings.fit_peaks is None:
        return {"Site curve": curve}
    peaks = fit_peaks(curve, settings.fit_peaks or None)
    show_table(pd.DataFrame(peaks, columns=["frequency_hz", "damping", "alpha"]), "peaks", summary)
    return {"Site curve": curve, "Fitted peaks": peak_curve(peaks, curve.reference)}


PSI_FLAGS = {"": "output", "Earthquake": "magnitude kind"} | TABLES


def run_psi(settings: Settings) -> Summary:
    """Amplification of velocity PSI from seismic bedrock, by the formulas of Nishikawa et al.

    The empirical ones take f1 and gmax, or vs30. With --magnitude and --kind come the theory for
    that one peak, and its large-event approximation.

    Example: shakemesh site psi sites.csv -o psi.csv
    """
    from shakemesh.readers.site.surveys import read_psi_sites
    from shakemesh.site import SEISMIC_BEDROCK, Earthquake
    from shakemesh.site.from_ground import psi

    outputs = outputs_of(settings, ".csv")
    summary = Summary()
    event = event_of(settings)
    table = read_psi_sites(only_input(settings, "a table of sites"), **table_options(settings))
    f1_hz, gmax, vs30 = (table[name].to_numpy() for name in ("f1", "gmax", "vs30"))
    table["psi_from_peak"] = psi.peak_factors(f1_hz, gmax)
    table["psi_from_vs30"] = psi.vs30_factors(vs30)
    if event:
        corner_hz = Earthquake(*event).corner_hz
        peaked = table["f1"].notna().to_numpy()
        dampings = 1 / (2 * gmax[peaked])
        peaks = list(zip(f1_hz[peaked], dampings, strict=True))
        theories = {"psi_one_peak": psi.psi_amplification, "psi_large_event": psi.psi_large_event}
        for name, formula in theories.items():
            table.loc[peaked, name] = [float(formula(corner_hz, [peak])) for peak in peaks]
    table = table.dropna(axis=1, how="all").assign(reference=SEISMIC_BEDROCK.name)
    show_table(table, "sites", summary)
    write_outputs(outputs, table, summary)
    return summary
