"""The settings that choose a site model."""

from shakemesh.cli.setting_types import File, Strict, option


class GroundSettings(Strict):
    site: File | None = option(None, "MODEL", "A site model (.zarr), or your own table of ratios.")


SITE = ("site",)
