"""Figures without pyplot, so that no window opens and no global state is shared."""

import re
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import IO, Any

from matplotlib import font_manager
from matplotlib.figure import Figure

DPI = 150
INK = "#1F2933"


def new_figure(width_in: float, height_in: float, **options: Any) -> Figure:
    return Figure((width_in, height_in), dpi=DPI, facecolor="white", **options)


def literal(text: str) -> dict[str, Any]:
    """Keywords that draw a user's text as it is: no mathematics, and Japanese in a font with it."""
    families = ["DejaVu Sans"] + ([] if re.fullmatch(r"[\x00-\u2fff]*", text) else [_japanese()])
    return {"parse_math": False, "fontfamily": families}


def save_png(figure: Figure, target: Path | IO[bytes]) -> None:
    figure.savefig(target, format="png", metadata={"Software": "shakemesh"})


@cache
def _japanese() -> str:
    # Found without an import, which would change the font of the user's own figures.
    package = metadata.distribution("matplotlib-fontja")
    path = str(package.locate_file("matplotlib_fontja/fonts/ipaexg.ttf"))
    font_manager.fontManager.addfont(path)
    return font_manager.FontProperties(fname=path).get_name()
