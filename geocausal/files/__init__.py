"""Reading events, and writing and restoring results."""
