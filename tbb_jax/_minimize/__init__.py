"""`minimize` and `Minimizer`: their options, compilation and derivatives."""
