"""The numerics of Hermite splines. Nothing here depends on a layer or a model.

These terms are used throughout:

    control slope   a Bernstein coefficient of a spline's derivative (see `kernel.py`)
    ramp            the basis function that one control slope multiplies (see `ramps.py`)
    column          a ramp's values at all rows of a batch
    tail            the straight line that continues a spline beyond its first or last knot
    bent edge       an edge that is constrained to be convex or concave
    gain            a fixed factor on a stored weight (see `scaling.py`)
"""
