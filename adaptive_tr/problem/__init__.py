"""The problem on arrays: as a front end states it, as a loop evaluates it, and its result."""
