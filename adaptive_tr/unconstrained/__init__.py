"""The one trust-region loop that every method runs when there are bounds at most."""
