"""Array-in, array-out numerics behind jaxrel. Kernels take one parameter set; callers vmap them."""
