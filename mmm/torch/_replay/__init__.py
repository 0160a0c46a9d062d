"""Replays a decoding step as native code: a model's whole forward, or failing that each block's.

recording/     watches one real step
lowering/      turns what it did into a graph of native steps, and that into one of our programs
guards/        tells whether the next step would do the same
forward.py     stands in for a module's forward, and chooses to run, record or replay a step
recordings.py  what is known of one module
replay.py      runs one recording: its prelude, its program, and the growth of its cache
"""
