"""The papers' methods under general constraints: an augmented Lagrangian around their own loop."""
