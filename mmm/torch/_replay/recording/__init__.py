"""Watches a step as it runs, and changes nothing about it."""
