"""What the experiments share: arguments, pictures, blurs and degradations."""
