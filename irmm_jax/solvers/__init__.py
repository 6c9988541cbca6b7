"""Integration of the moment equations over ensembles."""
