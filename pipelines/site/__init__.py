"""The site file: a plant, where its measurements are, and how to forecast and control it."""

from pipelines.site.site import Site, load_site

__all__ = ["Site", "load_site"]
