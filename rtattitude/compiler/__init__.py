"""How kernels are compiled, kept and called. docs/architecture.md, "Kernels", has the outline.

Only `linking` and `wrapper` import numba, and only a kernel that is not in the cache needs them.
"""
