"""The physics. Start at `grains/collision.py`, the rule from which everything else follows."""
