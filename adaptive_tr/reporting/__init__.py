"""What the user is told: the log, the cause of a failure, and plots."""
