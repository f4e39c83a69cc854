"""What can be estimated, with its intervals. Each works with any estimator.

An estimand asks an estimator for `Means`, and turns them into an `Inference`: values, a covariance,
and a rule for intervals. It returns both, since `by` needs the `Means` to compare groups. Start at
`mean.py`. `_core/__init__.py` defines the terms that these files share.
"""
