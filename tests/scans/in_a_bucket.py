"""Run by `test_buckets.py` inside a network namespace that has nothing but loopback."""

import fcntl
import os
import socket
import struct
import subprocess
import sys
import time

assert [name for _, name in socket.if_nameindex() if name.startswith(("e", "w"))] == []
with socket.socket() as control:  # `ip link set lo up`
    fcntl.ioctl(control, 0x8914, struct.pack("16sH22x", b"lo", 0x41))
os.environ |= dict(AWS_ACCESS_KEY_ID="dummy", AWS_SECRET_ACCESS_KEY="dummy")
os.environ |= dict(AWS_ENDPOINT_URL="http://127.0.0.1:9000", AWS_EC2_METADATA_DISABLED="true")
os.environ |= dict(AWS_DEFAULT_REGION="us-east-1", no_proxy="127.0.0.1", NO_PROXY="127.0.0.1")

SCAN, URL = (
    "hcs --alpha 0:1:30 --beta -1:1:40 --outputs zeta,a20 --chunk 40 -o",
    "s3://lab/x/o.zarr",
)


def check():
    import boto3
    import numpy as np
    import xarray

    import irmm_jax as irmm
    from irmm_jax.cli.main import main

    def objects(prefix):
        listed = s3.list_objects_v2(Bucket="lab", Prefix=f"x/o.zarr/{prefix}").get("Contents", [])
        return {x["Key"]: x["LastModified"] for x in listed}

    s3 = boto3.client("s3")
    s3.create_bucket(Bucket="lab")
    process = subprocess.Popen([sys.executable, "-m", "irmm_jax", *SCAN.split(), URL])
    while len(objects("status/c")) < 10:
        assert process.poll() is None
        time.sleep(0.02)
    process.kill()
    process.wait()

    partial, before = irmm.load(URL).load(), objects("status/c")
    done = partial.status != irmm.Status.PENDING
    assert 10 <= len(before) < 30 and done.sum() == 40 * len(before)
    assert np.isfinite(partial.zeta.values[done]).all()
    time.sleep(1)  # objects are dated to the second
    assert main([*SCAN.split(), URL]) == main([*SCAN.split(), "local.zarr"]) == 0
    assert objects("status/c").items() > before.items()  # nothing was written again
    xarray.testing.assert_identical(irmm.load(URL), irmm.load("local.zarr"))
    assert main(["plot", URL]) == 0 and os.path.exists("o.png")  # noqa: PTH110

    other = ["beta0", "--alpha", "0.4,0.6", "-o"]
    assert main([*other, URL]) == 2 and main([*other, "s3://lab/o.nc"]) == 2
    assert main([*other, URL, "--overwrite"]) == 0 and not objects("zeta")
    np.testing.assert_allclose(irmm.load(URL).beta0, [-0.48608894182, -0.60292241323])
    s3.put_object(Bucket="lab", Key="mine.zarr/thesis.tex", Body=b"precious")
    assert main([*other, "s3://lab/mine.zarr", "--overwrite"]) == 2
    assert s3.get_object(Bucket="lab", Key="mine.zarr/thesis.tex")["Body"].read() == b"precious"
    assert main([*other, "s3://absent/o.zarr"]) == 1


if __name__ == "__main__":
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 9000, verbose=False)
    server.start()
    try:
        check()
    finally:
        server.stop()
