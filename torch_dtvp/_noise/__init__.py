"""Estimating the noise, and the data term of each noise law."""
