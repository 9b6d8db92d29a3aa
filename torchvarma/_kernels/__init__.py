"""Back ends for `_systems`: dispatch, the tape, and the Numba kernels in `cpu`."""
