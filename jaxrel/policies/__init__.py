"""Replacement policies: their costs and their optima."""
