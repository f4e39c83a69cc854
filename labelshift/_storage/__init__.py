"""Fits that outlive a release: the file format, and the migration from older ones."""
