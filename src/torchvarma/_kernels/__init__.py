"""Hot loops and their derivatives: torch versions here, their Numba twins in `cpu`."""
