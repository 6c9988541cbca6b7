"""What follows from the equations: stationary states, tails, fits and events."""
