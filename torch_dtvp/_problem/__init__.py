"""What a call asks for: its options, its observation and its forward model, and the problem that they define."""
