"""The numerical core: models, backgrounds, estimators and compiled loops, on arrays only."""
