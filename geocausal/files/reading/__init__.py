"""Read events and boundaries from the files that people have."""

from geocausal.files.reading.events import read_events
from geocausal.files.reading.places import read_points, read_polygons, read_shapes

__all__ = ["read_events", "read_points", "read_polygons", "read_shapes"]
