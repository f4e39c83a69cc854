"""The steps of a fit, for one target or for its groups."""
