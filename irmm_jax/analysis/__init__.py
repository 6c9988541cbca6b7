"""Calculations built on the equations: stationary states, events, particles and inference.

Start at `catalogue.py`, which lists every calculation and names its module.
"""
