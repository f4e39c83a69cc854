"""Estimation with some labelled rows of the target. docs/method.md derives it."""
