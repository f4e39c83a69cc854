"""How a sample was drawn, and the covariance that follows from it."""
