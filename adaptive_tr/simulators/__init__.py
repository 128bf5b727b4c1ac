"""Models that call code without derivatives, whose runs are what a solve costs."""
