"""How well the methods restore."""
