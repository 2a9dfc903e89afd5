"""What in the data is not the blurred scene: its level, its correlation and where it is strongest."""
