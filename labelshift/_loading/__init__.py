"""Opening what this release or an earlier one has stored."""
