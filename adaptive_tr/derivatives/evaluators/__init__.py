"""The ways to evaluate a model and its derivatives."""
