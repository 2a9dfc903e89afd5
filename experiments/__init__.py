"""Training scripts, benchmarks and the experiments of the paper. Run each with ``python -m``."""
