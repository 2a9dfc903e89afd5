"""Each pixel's exponent, orientation, anisotropy and weight, and their estimators."""
