"""How sure each pixel of a result is. docs/method.md has the model."""
