"""The solver as a plain `casadi.Function`: the whole iteration is a graph, with no Python in it."""
