"""From GeoDataFrames to one validated study: cells, CRS, time, units and row order."""
