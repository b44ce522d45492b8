"""Compile for an A100 and a TPU v5e without the hardware, and read what the compilers made."""
