"""The convex prox of ``_prox/``, and its derivative, in two dimensions."""

import math

from .vector import TINY, Vector, absolute, clamp, exp, if_greater, inlined, log, maximum, minimum, sqrt

LOG_LIMIT = 20.0
FLOOR = math.exp(-LOG_LIMIT)


@inlined
def bounded_exp(x: Vector) -> Vector:
    return exp(clamp(x, -LOG_LIMIT - 1, LOG_LIMIT))


@inlined
def root(
    xx: Vector, yy: Vector, xy: Vector, p: Vector, a: Vector, b: Vector, log_k: Vector, guess: Vector, steps: int
) -> Vector:
    """From the moments of q. With no ``steps`` it takes one from the guess."""
    squared = a * a + b * b
    inverse = 1 / sqrt(squared + TINY)
    excess, rho, power = (a * (xx - yy) + 2 * b * xy) * inverse, squared * inverse, 1 - p * 0.5
    e1, e2 = 1 + rho, 1 - rho
    along, across = absolute(xx + yy + excess) * 0.5, absolute(xx + yy - excess) * 0.5
    z = guess + FLOOR
    if steps:
        near_q = power * log(along / e1 + across / e2 + TINY) - log_k
        near_zero = (power * log(along * e1 + across * e2 + TINY) - log_k) / maximum(p - 1, 1e-20)
        z = bounded_exp(minimum(near_q, near_zero))
    for _ in range(max(steps, 1)):
        cut1, cut2 = 1 / (1 + z * e1), 1 / (1 + z * e2)
        form1, form2 = along * e1 * cut1 * cut1, across * e2 * cut2 * cut2
        form = form1 + form2 + TINY
        slope = p - 1 + (2 - p) * (form1 * (z * e1 * cut1) + form2 * (z * e2 * cut2)) / form
        step = (bounded_exp(power * log(z * z * form + TINY) - log_k) - z) / maximum(slope, 1e-12)
        z = clamp(maximum(z + step, z * rho * 0.125), FLOOR, 1 / FLOOR)
    return if_greater(2 * FLOOR, z, 0, z)


@inlined
def resolvent(a: Vector, b: Vector, z: Vector) -> tuple[Vector, Vector, Vector]:
    """``inverse(I + z Sigma)``, as xx, yy and xy."""
    ratio = z / (1 + z)
    a, b = ratio * a, ratio * b
    factor = 1 / ((1 + z) * (1 - a * a - b * b))
    return factor * (1 - a), factor * (1 + a), (0 - factor) * b


@inlined
def times(matrix: tuple[Vector, Vector, Vector], x: Vector, y: Vector) -> tuple[Vector, Vector]:
    return matrix[0] * x + matrix[2] * y, matrix[2] * x + matrix[1] * y
