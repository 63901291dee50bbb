"""Rows that stand for any number of events, or that name their cell and have no place."""
