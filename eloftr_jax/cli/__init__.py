"""The `eloftr` command. Each module has `add_arguments` and `run`, and imports JAX only inside `run`."""
