"""Learning the betas, the network of method="learned", and a model around the layer."""
