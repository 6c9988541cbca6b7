"""The grains: their parameters, their collision rule, and what is measured on them."""
