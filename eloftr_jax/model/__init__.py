"""The network, as pure Flax modules and functions. Nothing here reads or writes a file."""
