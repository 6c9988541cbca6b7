"""Storage of results. Every write is atomic.

`formats.py` writes single files and `chunked.py` Zarr stores; `loading.py` opens them all.
"""
