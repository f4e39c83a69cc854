"""The source, the target and the pilot, through one reader."""
