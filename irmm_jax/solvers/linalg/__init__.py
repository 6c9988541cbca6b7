"""Linear systems and eigenvalues of small matrices, in plain arithmetic for one member."""
