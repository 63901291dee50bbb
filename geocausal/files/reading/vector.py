"""The layers of a GeoPackage, which `geocausal.files.reading.formats` lists."""

from geocausal.files.reading.formats import layers_of

__all__ = ["layers_of"]
