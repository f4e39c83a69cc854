"""What can be estimated, with its intervals. Each works with any estimator."""
