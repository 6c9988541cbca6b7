"""Utilities independent of the physics: arithmetic, polynomials, validation and status codes."""
