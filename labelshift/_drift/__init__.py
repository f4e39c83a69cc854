"""Estimation when X given Y has drifted too. docs/method.md derives it."""
