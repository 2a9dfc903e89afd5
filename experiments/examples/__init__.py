"""Short programs that train the layer, through public names alone."""
