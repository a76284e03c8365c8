"""How numba compiles and caches our kernels. Only this folder knows of its inner classes."""
