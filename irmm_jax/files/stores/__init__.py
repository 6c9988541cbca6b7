"""Where results are written, so that they appear whole or not at all.

`paths.py` is for single files. A Zarr store lies in a `folder.py` or a `bucket.py`.
"""
