"""Many fits: the bootstrap, variants, and the parallel runner behind them."""
