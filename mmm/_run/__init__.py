"""Carrying out a planned product."""
