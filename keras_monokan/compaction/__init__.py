"""Makes a trained stack of quadratic spline layers smaller, in NumPy, within a tolerance.

Every step keeps the sign and the curvature of each edge, and adds units only with weights that keep
them. So the result has every shape that the stack had.
"""
