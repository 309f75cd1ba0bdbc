"""Site amplification, from records and from ground data. docs/ground.md describes these names.

Each loads on first use: a map without a site model needs only `vs30`, and no SciPy.
"""

from typing import TYPE_CHECKING

from shakemesh.core.lazy import load_lazily

if TYPE_CHECKING:
    from shakemesh.earthquake.earthquake import Earthquake as Earthquake
    from shakemesh.site.from_ground.curves import Curve as Curve
    from shakemesh.site.from_ground.curves import capped_curve as capped_curve
    from shakemesh.site.from_ground.curves import capped_peak as capped_peak
    from shakemesh.site.from_ground.curves import matsu as matsu
    from shakemesh.site.from_ground.curves import shin_take as shin_take
    from shakemesh.site.from_ground.curves import take as take
    from shakemesh.site.from_ground.durations import layer_amplifications as layer_amplifications
    from shakemesh.site.from_ground.durations import predict_durations as predict_durations
    from shakemesh.site.from_ground.hv import hv_ratio as hv_ratio
    from shakemesh.site.from_ground.layers import layer_coefficients as layer_coefficients
    from shakemesh.site.from_ground.layers import layer_curve as layer_curve
    from shakemesh.site.from_ground.layers import transfer_function as transfer_function
    from shakemesh.site.from_ground.log_fitting import fit_layers as fit_layers
    from shakemesh.site.from_ground.peak_curves import fit_peaks as fit_peaks
    from shakemesh.site.from_ground.peak_curves import intensity_increment as intensity_increment
    from shakemesh.site.from_ground.peak_curves import peak_curve as peak_curve
    from shakemesh.site.from_ground.psi import psi_amplification as psi_amplification
    from shakemesh.site.from_ground.psi import psi_from_peak as psi_from_peak
    from shakemesh.site.from_ground.psi import psi_from_vs30 as psi_from_vs30
    from shakemesh.site.from_ground.psi import psi_large_event as psi_large_event
    from shakemesh.site.from_ground.spectral import amplification as amplification
    from shakemesh.site.from_records.psi_factors import psi_site_factors as psi_site_factors
    from shakemesh.site.reference_ground import SEISMIC_BEDROCK as SEISMIC_BEDROCK
    from shakemesh.site.reference_ground import Amplification as Amplification
    from shakemesh.site.reference_ground import Reference as Reference
else:
    __getattr__, __dir__ = load_lazily(__name__)
