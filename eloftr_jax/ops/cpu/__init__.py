"""Native kernels for the CPU, and how an operation comes to run one."""
