"""Type annotations for pytrees, whose structure Python's type system cannot express."""

from typing import Any, TypeVar

PyTree = Any  # nested tuples, lists, dicts and registered classes, with numbers or arrays as leaves
Tree = TypeVar("Tree")  # a pytree whose structure a function preserves
