"""The checks of a result, by which ``restore`` warns when it cannot be trusted."""
