"""A streaming multigrid solver for screened Poisson problems of any size.

It minimises ``alpha (u - values)^2 + sum over axes of weight (du - gradient)^2``, with forward
differences and no flux across the borders.
"""
