"""How coefficients are integrated out. Each way takes any family that suits it."""
