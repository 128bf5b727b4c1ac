"""Stand-ins, under the switch, for the parts of Pyomo that need a compiled library."""
