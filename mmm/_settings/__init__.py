"""Configuration and thread counts, resolved into one frozen Policy."""
