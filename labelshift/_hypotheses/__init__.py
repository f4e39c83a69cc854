"""Restrictions on estimates: parse, combine, test."""
