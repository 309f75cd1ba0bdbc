"""Real-time ground-motion interpolation: station readings in, mesh maps out.

The names here are the public interface. Each loads on first use, so that the command line
starts without numba or xarray.
"""

from typing import TYPE_CHECKING

from shakemesh.core.errors import InputError as InputError
from shakemesh.core.errors import MissingExtraError as MissingExtraError
from shakemesh.core.errors import ShakemeshError as ShakemeshError
from shakemesh.core.errors import ShakemeshWarning as ShakemeshWarning
from shakemesh.core.lazy import load_lazily
from shakemesh.core.version import __version__ as __version__

if TYPE_CHECKING:
    from shakemesh.core.geometry.jis import mesh_code as mesh_code
    from shakemesh.core.geometry.jis import mesh_code_centre as mesh_code_centre
    from shakemesh.core.geometry.mesh import Mesh as Mesh
    from shakemesh.core.geometry.points import Points as Points
    from shakemesh.core.observations import Observations as Observations
    from shakemesh.impact.assessment import assess_impact as assess_impact
    from shakemesh.impact.assessment import with_impact as with_impact
    from shakemesh.impact.zones import summarise_zones as summarise_zones
    from shakemesh.impact.zones import with_verdicts as with_verdicts
    from shakemesh.impact.zones import with_zones as with_zones
    from shakemesh.interpolation.engine import Engine as Engine
    from shakemesh.interpolation.engine import interpolate as interpolate
    from shakemesh.interpolation.tiling.blocks import interpolate_lazily as interpolate_lazily
    from shakemesh.live.follow import follow as follow
    from shakemesh.live.store.catalogue import read_store as read_store
    from shakemesh.models import SiteModel as SiteModel
    from shakemesh.models import calibrate as calibrate
    from shakemesh.readers.areas import read_mask as read_mask
    from shakemesh.readers.areas import read_zones as read_zones
    from shakemesh.readers.earthquakes.detect import read_earthquake as read_earthquake
    from shakemesh.readers.impact.assets import read_assets as read_assets
    from shakemesh.readers.impact.curves import read_damage_curves as read_damage_curves
    from shakemesh.readers.impact.population import read_population as read_population
    from shakemesh.readers.observations import read_accelerograms as read_accelerograms
    from shakemesh.readers.observations import read_observations as read_observations
    from shakemesh.readers.places import read_points as read_points
    from shakemesh.readers.places import read_stations as read_stations
    from shakemesh.readers.saved import read_map as read_map
    from shakemesh.readers.site.amplification import read_curve as read_curve
    from shakemesh.readers.site.boreholes import read_boreholes as read_boreholes
    from shakemesh.readers.site.microtremor import read_microtremor as read_microtremor
    from shakemesh.readers.vs30.detect import read_vs30 as read_vs30
    from shakemesh.validation.trials import validate as validate
    from shakemesh.writers.dispatch import write as write
    from shakemesh.writers.impact_files import write_impact as write_impact
else:
    __getattr__, __dir__ = load_lazily(__name__, subpackages=("site", "waveforms"))
