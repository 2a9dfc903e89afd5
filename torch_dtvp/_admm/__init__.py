"""The problem in units of the noise, its first estimate, and the ADMM iterations."""
