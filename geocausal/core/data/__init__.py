"""A study in plain arrays: events, polygons, pairs of events and the schedule of treatment."""
