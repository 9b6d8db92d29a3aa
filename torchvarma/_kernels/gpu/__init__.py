"""Triton kernels. Nothing here is imported until a tensor is on a CUDA device."""
