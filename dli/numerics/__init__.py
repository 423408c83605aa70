"""Arithmetic that is bitwise identical in every placement, and the formatting of numbers."""
