"""What the `site` commands share: loading a site model, and showing and writing results."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import shakemesh as sm
from shakemesh.cli.command import Summary
from shakemesh.cli.loading import load_stations
from shakemesh.cli.settings import Settings
from shakemesh.core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from shakemesh.site.from_ground.curves import Curve
    from shakemesh.site.from_ground.profiles import Extrapolation


def load_site(settings: Settings, vs30: Any, readings: "sm.Observations | None") -> Any:
    # Beside an earthquake's file, --magnitude or --kind alone only amends that file.
    has_file = settings.earthquake not in (None, "auto") or settings.rupture
    is_for_site = settings.site and settings.kind and settings.magnitude is not None
    event = event_of(settings) if is_for_site or not has_file else None
    if settings.site is None:
        if event:
            raise InputError("--magnitude and --kind need --site, a model made by `site build`")
        return None
    model = load_model(settings.site, settings, vs30, readings, settings.vref)
    return model.for_event(*event) if event else model


def load_model(
    path: Path,
    settings: Settings,
    vs30: Any,
    readings: "sm.Observations | None",
    vref_m_s: float | None,
) -> "sm.SiteModel":
    """A folder is a saved model, and a file is a table of ratios."""
    if not path.is_file():
        return sm.SiteModel.load(path)
    return sm.SiteModel.from_table(
        path,
        stations=load_stations(settings) or readings,
        vs30=None if isinstance(vs30, str) else vs30,
        vref_m_s=vref_m_s,
        **settings.site_table.model_dump(),
    )


def event_of(settings: Settings) -> tuple[Any, ...]:
    """The arguments of an Earthquake; empty if none is named."""
    if settings.magnitude is None and settings.kind is None and settings.fmax is None:
        return ()
    if settings.magnitude is None or settings.kind is None:
        raise InputError("give both --magnitude and --kind (interplate, intraslab or crustal)")
    if settings.fmax:
        return settings.magnitude, settings.kind, settings.fmax
    return settings.magnitude, settings.kind


def load_extrapolation(settings: Settings) -> "Extrapolation | None":
    from shakemesh.readers.site.surveys import read_extrapolation

    return read_extrapolation(settings.extrapolation) if settings.extrapolation else None


def only_input(settings: Settings, what: str) -> Path:
    if len(settings.input) != 1:
        raise InputError(f"name one input: {what}")
    return settings.input[0]


_MOST_ROWS_SHOWN = 50  # on the terminal; --json and the files have all


def show_table(table: "pd.DataFrame", key: str, summary: Summary) -> None:
    shown = table.head(_MOST_ROWS_SHOWN)
    text = shown.to_string(index=False, float_format="{:.6g}".format, na_rep="")
    if len(table) > len(shown):
        text += f"\nand {len(table) - len(shown):,} more rows"
    summary.add(text, **{key: json.loads(table.to_json(orient="records"))})


def write_outputs(
    outputs: Sequence[Path],
    table: "pd.DataFrame",
    summary: Summary,
    draw: Callable[[Any], Any] | None = None,
) -> None:
    """`draw` makes the picture from the module of figures, which loads only if one is wanted."""
    from shakemesh.writers.csv_table import write_frame

    for path in outputs:
        if draw and path.suffix.lower() == ".png":
            from shakemesh.writers.drawing import figures, ground_figures

            figures.write_figure(draw(ground_figures), path)
        else:
            write_frame(table, path)
    summary.wrote(outputs)


def curve_table(curve: "Curve") -> "pd.DataFrame":
    """As `read_curve` takes it back."""
    import pandas as pd

    from shakemesh.site.reference_ground import SEISMIC_BEDROCK

    table = pd.DataFrame({"frequency_hz": curve.frequency_hz, "amplification": curve.gain})
    table["reference"] = curve.reference.name
    if curve.reference.vs30_m_s and curve.reference != SEISMIC_BEDROCK:
        table["vref"] = curve.reference.vs30_m_s
    return table
