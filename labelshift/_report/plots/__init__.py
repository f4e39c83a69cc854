"""The pictures. Each kind has a file, and `canvas` holds what they share."""
