"""What only NVIDIA's GPUs run: cuDNN's attention, and our Mosaic kernels."""
