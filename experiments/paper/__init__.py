"""Sections 7 and 8 of Calatroni, Lanza, Pragliola and Sgallari (2019)."""
