"""Thresholded sparse matrices in row blocks over MPI ranks."""
