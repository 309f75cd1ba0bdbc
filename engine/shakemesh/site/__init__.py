"""Site amplification, from records and from ground data. docs/ground.md describes these names.

Each loads on first use: a map without a site model needs only `vs30`, and no SciPy.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from shakemesh.site.corrections import capped_curve, capped_peak, matsu, shin_take, take
    from shakemesh.site.curves import Curve
    from shakemesh.site.durations import layer_amplifications, predict_durations
    from shakemesh.site.hv import hv_ratio
    from shakemesh.site.layers import layer_coefficients, layer_curve, transfer_function
    from shakemesh.site.levels import SEISMIC_BEDROCK, Amplification, Reference
    from shakemesh.site.peaks import fit_peaks, intensity_increment, peak_curve
    from shakemesh.site.psi import psi_amplification, psi_from_peak, psi_from_vs30, psi_large_event
    from shakemesh.site.psi_factors import psi_site_factors
    from shakemesh.site.source import Earthquake
    from shakemesh.site.spectral import amplification

_NAMES = {
    "corrections": ("capped_curve", "capped_peak", "matsu", "shin_take", "take"),
    "curves": ("Curve",),
    "durations": ("layer_amplifications", "predict_durations"),
    "hv": ("hv_ratio",),
    "layers": ("layer_coefficients", "layer_curve", "transfer_function"),
    "levels": ("SEISMIC_BEDROCK", "Amplification", "Reference"),
    "peaks": ("fit_peaks", "intensity_increment", "peak_curve"),
    "psi": ("psi_amplification", "psi_from_peak", "psi_from_vs30", "psi_large_event"),
    "psi_factors": ("psi_site_factors",),
    "source": ("Earthquake",),
    "spectral": ("amplification",),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = [
    "SEISMIC_BEDROCK",
    "Amplification",
    "Curve",
    "Earthquake",
    "Reference",
    "amplification",
    "capped_curve",
    "capped_peak",
    "fit_peaks",
    "hv_ratio",
    "intensity_increment",
    "layer_amplifications",
    "layer_coefficients",
    "layer_curve",
    "matsu",
    "peak_curve",
    "predict_durations",
    "psi_amplification",
    "psi_from_peak",
    "psi_from_vs30",
    "psi_large_event",
    "psi_site_factors",
    "shin_take",
    "take",
    "transfer_function",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'shakemesh.site' has no attribute {name!r}")
        return getattr(importlib.import_module(f"shakemesh.site.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
