"""What is not the paper's. Each project is built on `eloftr_jax.toolkit`, and the core never imports one."""
