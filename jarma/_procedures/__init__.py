"""Whole estimation procedures on a panel: given orders, or a search for them.

Imports the layers up to `_batching`, and `_statistics`.
"""
