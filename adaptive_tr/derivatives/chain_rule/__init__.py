"""From derivatives in x and the intermediates to those in x alone."""
