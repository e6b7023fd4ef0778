"""Products with a matrix A, and factors of its Gram matrix A·D(d)·Aᵀ + D(e) or of the paper's W."""
