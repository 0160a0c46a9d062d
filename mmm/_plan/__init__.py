"""Choosing the method, tiles and threads for one product of two matrices."""
