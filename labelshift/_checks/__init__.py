"""Tests of the assumptions, and the verdicts drawn from them."""
