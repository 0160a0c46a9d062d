"""From the operations of torch to a graph of native steps, and from that to a program."""
