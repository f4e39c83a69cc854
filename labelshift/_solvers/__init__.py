"""Solvers of the integral equation. Each gives source weights and their covariance."""
