"""Notes as they are sung: a causal network, and a chain that is decoded a short way behind it."""
