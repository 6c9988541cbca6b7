"""Linear systems and eigenvalue problems for one member.

There are four eigenvalue routines, for four kinds of matrix:

- `eigenvalues.py`: all eigenvalues of a small matrix in closed form, if they are real and distinct;
- `spectrum.py`: the eigenvalues of a small matrix by iteration, even if they coincide;
- `sparse.py`: the smallest eigenvalue of a large sparse matrix, by inverse iteration;
- `dense.py`: the rightmost eigenvalue of a dense JAX array, by repeated squaring.
"""
