"""The entry points: input is checked and normalised here, once."""
