"""The whole method as a sequence of layers, and the public module that runs them."""
