"""What the user may set: the options, Ipopt's names for them, and the parts by name."""
