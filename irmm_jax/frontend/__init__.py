"""The front end, which turns a user's JAX function into arithmetic that every back end can run.

`interpreter.py` reads the function's jaxpr, `primitives.py` has all that is known of each
primitive, and `functions.py` evaluates the result on numbers or on enclosures. A function
of a state as well is unrolled by `unrolling.py`, and divided up by `fields.py`.
"""
