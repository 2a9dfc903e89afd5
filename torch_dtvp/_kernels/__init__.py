"""Formulas for kernels and the repair of measured ones, behind ``torch_dtvp.kernels``."""
