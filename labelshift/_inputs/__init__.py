"""From frames and a formula to checked arrays."""
