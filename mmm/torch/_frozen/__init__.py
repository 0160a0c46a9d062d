"""`freeze`. A layer (layer.py) has a tensor (weight.py) that shows what is stored (store.py)."""
