"""Files, apart from what is computed for them."""
