"""The host machine: its devices, cores, memory, compilation cache and terminal."""
