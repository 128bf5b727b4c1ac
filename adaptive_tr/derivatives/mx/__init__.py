"""CasADi's matrix graphs: sizing them, and cutting out their repeated calls."""
