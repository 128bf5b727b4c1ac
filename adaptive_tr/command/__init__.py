"""The `adaptive-tr` command, and the formats by which AMPL's solvers are called."""
