"""The pictures. They draw what `_fitting` has worked out."""
