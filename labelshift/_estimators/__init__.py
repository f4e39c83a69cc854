"""The estimators, one to a file. Each meets the interface in `_core/estimator.py`."""
