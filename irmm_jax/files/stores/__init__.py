"""Where results are written, so that they appear whole or not at all.

`formats.py` writes single files and `chunked.py` Zarr stores; `loading.py` opens them all.
"""
