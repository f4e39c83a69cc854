"""Estimands. Each needs only a solution's weights and variance, whichever solver made it."""
