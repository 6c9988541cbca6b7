"""The physics: the gas, its collision rule and its moment equations."""
