"""The forward model of a volume: its noise, its margins and the check of its result."""
