"""Hosts, devices, compiled programs and clocks, for inference and training alike."""
