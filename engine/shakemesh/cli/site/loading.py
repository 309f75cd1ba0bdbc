"""From settings to a site model."""

from typing import Any

import shakemesh as sm
from shakemesh.cli.loading import load_stations
from shakemesh.cli.settings import Settings


def load_site(settings: Settings, vs30: Any, readings: "sm.Observations | None") -> Any:
    if settings.site is None:
        return None
    if not settings.site.is_file():
        return sm.SiteModel.load(settings.site)
    return sm.SiteModel.from_table(
        settings.site,
        stations=load_stations(settings) or readings,
        vs30=None if isinstance(vs30, str) else vs30,
        vref_m_s=settings.vref,
        **settings.site_table.model_dump(),
    )
