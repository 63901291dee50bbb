"""Standard errors and intervals, with the allowance for drift and regression to the mean."""
