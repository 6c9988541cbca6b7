"""The machine that a call runs on: its devices, cores, memory, cache and terminal."""
