"""What is built on solves: comparisons, multistart, sweeps and sensitivities."""
