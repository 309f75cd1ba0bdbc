"""Real-time ground-motion interpolation: station readings in, mesh maps out.

The names here are the public interface. Each loads on first use, so that the command line
starts without numba or xarray.
"""

from typing import TYPE_CHECKING

from shakemesh.core.errors import InputError, MissingExtraError, ShakemeshError, ShakemeshWarning
from shakemesh.core.lazy import load_lazily
from shakemesh.core.version import __version__

if TYPE_CHECKING:
    from shakemesh.core.geometry.jis import mesh_code, mesh_code_centre
    from shakemesh.core.geometry.mesh import Mesh
    from shakemesh.core.geometry.points import Points
    from shakemesh.core.observations import Observations
    from shakemesh.impact.assessment import assess_impact, with_impact
    from shakemesh.impact.zones import summarise_zones, with_verdicts, with_zones
    from shakemesh.interpolation.engine import Engine, interpolate
    from shakemesh.interpolation.tiling.blocks import interpolate_lazily
    from shakemesh.live.follow import follow
    from shakemesh.live.store.catalogue import read_store
    from shakemesh.models import SiteModel, calibrate
    from shakemesh.readers.areas.masks import read_mask
    from shakemesh.readers.areas.zones import read_zones
    from shakemesh.readers.earthquakes.detect import read_earthquake
    from shakemesh.readers.impact.assets import read_assets
    from shakemesh.readers.impact.curves import read_damage_curves
    from shakemesh.readers.impact.population import read_population
    from shakemesh.readers.maps import read_map
    from shakemesh.readers.observations import read_accelerograms, read_observations
    from shakemesh.readers.points import read_points
    from shakemesh.readers.site.boreholes import read_boreholes
    from shakemesh.readers.site.curves import read_curve
    from shakemesh.readers.site.microtremor import read_microtremor
    from shakemesh.readers.stations import read_stations
    from shakemesh.readers.vs30.detect import read_vs30
    from shakemesh.validation.trials import validate
    from shakemesh.writers.dispatch import write
    from shakemesh.writers.impact_files import write_impact

__all__ = [
    "Engine",
    "InputError",
    "Mesh",
    "MissingExtraError",
    "Observations",
    "Points",
    "ShakemeshError",
    "ShakemeshWarning",
    "SiteModel",
    "__version__",
    "assess_impact",
    "calibrate",
    "follow",
    "interpolate",
    "interpolate_lazily",
    "mesh_code",
    "mesh_code_centre",
    "read_accelerograms",
    "read_assets",
    "read_boreholes",
    "read_curve",
    "read_damage_curves",
    "read_earthquake",
    "read_map",
    "read_mask",
    "read_microtremor",
    "read_observations",
    "read_points",
    "read_population",
    "read_stations",
    "read_store",
    "read_vs30",
    "read_zones",
    "summarise_zones",
    "validate",
    "with_impact",
    "with_verdicts",
    "with_zones",
    "write",
    "write_impact",
]

_HOMES = {
    "core.geometry.jis": "mesh_code mesh_code_centre",
    "core.geometry.mesh": "Mesh",
    "core.geometry.points": "Points",
    "core.observations": "Observations",
    "impact.assessment": "assess_impact with_impact",
    "impact.zones": "summarise_zones with_verdicts with_zones",
    "interpolation.engine": "Engine interpolate",
    "interpolation.tiling.blocks": "interpolate_lazily",
    "live.follow": "follow",
    "live.store.catalogue": "read_store",
    "models": "SiteModel calibrate",
    "readers.areas.masks": "read_mask",
    "readers.areas.zones": "read_zones",
    "readers.earthquakes.detect": "read_earthquake",
    "readers.impact.assets": "read_assets",
    "readers.impact.curves": "read_damage_curves",
    "readers.impact.population": "read_population",
    "readers.maps": "read_map",
    "readers.observations": "read_accelerograms read_observations",
    "readers.points": "read_points",
    "readers.site.boreholes": "read_boreholes",
    "readers.site.curves": "read_curve",
    "readers.site.microtremor": "read_microtremor",
    "readers.stations": "read_stations",
    "readers.vs30.detect": "read_vs30",
    "validation.trials": "validate",
    "writers.dispatch": "write",
    "writers.impact_files": "write_impact",
    "site": "site",
    "waveforms": "waveforms",
}
if not TYPE_CHECKING:
    __getattr__, __dir__ = load_lazily(__name__, _HOMES)
