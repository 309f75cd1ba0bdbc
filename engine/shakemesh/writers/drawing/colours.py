"""Colour scales: classes for intensities, round logarithmic steps for the rest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, to_hex, to_rgb
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from shakemesh.core.arrays import Ints
from shakemesh.core.measures import intensity

# Lightness falls all the way, so the order survives grey print and colour blindness.
_PALETTES = {
    "shaking": ["#FFFDE3", "#FCE588", "#F9B045", "#EE6F2F", "#CC2F3C", "#8C1454", "#3F0F52"],
    "other": ["#F4FBF2", "#B5E0C8", "#5DB7C4", "#2F7FB5", "#27408B"],
}
# Round values within a decade, the finest first. A scale takes the first that fits.
_DECADE_STEPS = (
    (1, 1.1, 1.2, 1.4, 1.6, 1.8, 2, 2.25, 2.5, 2.75, 3, 3.5, 4, 4.5, 5, 5.5, 6, 7, 8, 9),
    (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8),
    (1, 1.5, 2, 3, 5, 7),
    (1, 2, 5),
    (1, 3),
    (1,),
)
_MOST_STEPS = 13  # colours in one scale
_LEAST_EVEN_SPAN = 0.04  # finer steps would make much of what means nothing


@dataclass(frozen=True)
class Scale:
    edges: tuple[float, ...]  # one more than the colours
    colours: tuple[str, ...]
    class_names: tuple[str, ...] = ()  # set where the bands are named, not their edges
    rounding: float = 0.0  # a value this far under an edge is reported as on it

    def band_of(self, values: ArrayLike) -> Ints:
        """Each value's colour, by position; -1 for NaN."""
        numbers = np.asarray(values)
        if self.rounding:  # the nudge is that of `reported_intensity`
            numbers = numbers.astype(np.float64) + self.rounding + 1e-6
        return np.where(np.isnan(numbers), -1, np.searchsorted(self.edges[1:-1], numbers, "right"))


def scale_for(palette: str, lowest: float, highest: float) -> Scale:
    if palette == "jma":
        starts = (-math.inf, *intensity.CLASS_STARTS, math.inf)
        return Scale(starts, intensity.CLASS_COLOURS, intensity.CLASS_NAMES, 0.005)
    if palette == "mmi":
        return Scale(
            (-math.inf, *intensity.MMI_CLASS_STARTS, math.inf),
            intensity.MMI_CLASS_COLOURS,
            intensity.MMI_CLASS_NAMES,
        )
    if not lowest <= highest:
        lowest = 1.0
        highest = 100.0
    if lowest > 0:
        edges = _round_log_edges(lowest, highest)
    else:
        edges = tuple(MaxNLocator(10).tick_values(lowest, highest + 1e-6 * (1 + abs(highest))))
    return _shaded(palette, edges)


def even_scale(palette: str, lowest: float, highest: float) -> Scale:
    """For a standard deviation, which often varies by only a few hundredths."""
    highest = max(highest, lowest + _LEAST_EVEN_SPAN)
    edges = MaxNLocator(_MOST_STEPS, steps=[1, 2, 5, 10]).tick_values(lowest, highest)
    return _shaded(palette, tuple(round(float(edge), 6) for edge in edges))


def _shaded(palette: str, edges: tuple[float, ...]) -> Scale:
    shades = np.linspace(0, 1, len(edges) - 1) if len(edges) > 2 else [0.4]
    ramp = LinearSegmentedColormap.from_list(palette, _PALETTES[palette])
    return Scale(edges, tuple(to_hex(ramp(shade)) for shade in shades))


def with_breaks(scale: Scale, thresholds: Sequence[float]) -> Scale:
    """The scale with an edge at each threshold, where the colour takes a longer step."""
    if not thresholds:
        return scale
    if scale.class_names:
        return _with_split_classes(scale, thresholds)
    first, *inner, last = scale.edges
    least_gap = np.log(last / first) / len(scale.colours) / 3
    kept = [x for x in inner if np.abs(np.log(np.divide(thresholds, x))).min() > least_gap]
    edges = sorted({first, *kept, *thresholds, last})
    shades = np.cumsum([0, *(2.5 if edge in thresholds else 1 for edge in edges[1:-1])])
    ramp = LinearSegmentedColormap.from_list("shaking", _PALETTES["shaking"])
    return Scale(tuple(edges), tuple(to_hex(ramp(x / max(shades[-1], 1))) for x in shades))


def _with_split_classes(scale: Scale, thresholds: Sequence[float]) -> Scale:
    """Classes keep their official colours; the part of one above a threshold is darker."""
    edges = list(scale.edges)
    colours = list(scale.colours)
    names = list(scale.class_names)
    for threshold in sorted(set(thresholds) - set(edges)):
        band = int(np.searchsorted(edges, threshold))
        edges.insert(band, threshold)
        red, green, blue = (0.78 * part for part in to_rgb(colours[band - 1]))
        colours.insert(band, to_hex((red, green, blue)))
        names.insert(band, names[band - 1])
    return replace(scale, edges=tuple(edges), colours=tuple(colours), class_names=tuple(names))


def _round_log_edges(lowest: float, highest: float) -> tuple[float, ...]:
    decades = range(math.floor(math.log10(lowest)) - 1, math.ceil(math.log10(highest)) + 2)
    for steps in _DECADE_STEPS:
        edges = [float(f"{step}e{decade}") for decade in decades for step in steps]
        first, last = np.searchsorted(edges, [lowest, highest], "right")
        if last - first < _MOST_STEPS:
            break
    return tuple(edges[first - 1 : last + 1])
