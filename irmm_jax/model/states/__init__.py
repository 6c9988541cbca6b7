"""The initial and final states of a gas, as sets of moments."""
