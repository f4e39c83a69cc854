"""Tests of the assumptions, and the doubts that they raise."""
