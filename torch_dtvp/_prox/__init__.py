"""The regulariser as ADMM meets it: its value and its proximal operator."""
