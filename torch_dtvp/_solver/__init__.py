"""ADMM, the pilot, the noise level and the sources of maps, on (B, C, H, W) tensors only."""
