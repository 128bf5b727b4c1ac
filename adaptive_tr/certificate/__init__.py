"""What "optimal" means: the conditions that every answer must meet, and the second opinion."""
