"""Run the hot functions compiled. How a call is run stays out of what is solved."""
