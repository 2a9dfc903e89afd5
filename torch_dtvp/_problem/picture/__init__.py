"""The forward model of a blurred or noisy picture, with its noise estimate and the checks of its result."""
