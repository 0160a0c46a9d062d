"""From what the user passed to checked operands that native code can read."""
