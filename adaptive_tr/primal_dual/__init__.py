"""What the parts of the interior-point method work on: its problem, iterates and steps."""
