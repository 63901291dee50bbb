"""What formulas are written in: parameters, derivatives, decay curves, quasi-random points."""
