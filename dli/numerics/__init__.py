"""Arithmetic that gives the same bits in every placement, and numbers as people read them."""
