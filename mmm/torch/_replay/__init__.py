"""Replays a decoder block's step as native code.

recording/    watches one real step, and keeps what it did
lowering/     turns that into steps of our own programs
guards/       tells whether the next step would do the same
block.py      stands in for a block's forward, and decides which of these to do
chain.py      runs the recordings of consecutive blocks as one call
"""
