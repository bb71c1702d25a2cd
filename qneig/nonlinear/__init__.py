"""The inexact Newton method for ``F(x) = 0`` with a symmetric positive definite Jacobian."""
