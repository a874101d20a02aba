"""Real power cuts. `make power-cuts` runs the long form."""
