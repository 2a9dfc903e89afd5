"""What all parts share: argument checks, tensor functions, tiles, storage, and how a call is executed."""
