"""Pixels that no blur could have made. Unlike the solver, this looks at values, and so waits for the device."""
