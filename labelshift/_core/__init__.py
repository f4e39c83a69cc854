"""The fitted source, a target as it sees it, and what every estimator is made of."""
