"""`mmm.torch.matmul`, and the operator beneath it."""
