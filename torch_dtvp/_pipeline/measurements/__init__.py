"""What ``restore`` does around the solver for an operator's measurements."""
