"""A fitted source, which knows no target, and targets as that source sees them."""
