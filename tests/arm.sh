#!/usr/bin/env bash
# Runs pytest, with these arguments, on an emulated 64-bit ARM. It needs Debian's apt and dpkg, and
# keeps an emulator, a Python and the package's dependencies for ARM in .venv-arm.
set -euo pipefail
cd "$(dirname "$0")/.."
home=$PWD/.venv-arm

# Unpacks packages, and all that they need, for one architecture into a folder.
unpack() {
    local architecture=$1 state=$home/apt-$1
    shift
    mkdir -p "$state"/{lists,archives}/partial && : >"$state/status"
    apt() {
        apt-get -qq -o Debug::NoLocking=1 -o "APT::Architecture=$architecture" \
            -o "APT::Architectures::=$architecture" -o "Dir::Cache=$state" \
            -o "Dir::State::Lists=$state/lists" -o "Dir::State::status=$state/status" "$@"
    }
    apt update && apt install --yes --download-only --no-install-recommends "$@"
    find "$state/archives" -name '*.deb' -exec dpkg -x {} "$home/$architecture" \;
}

native=$(dpkg --print-architecture)
if [[ ! $home/ready -nt pyproject.toml ]]; then
    unpack "$native" qemu-user-static
    unpack arm64 python3 libstdc++6
    version=$(basename "$(readlink "$home/arm64/usr/bin/python3")")
    .venv/bin/uv pip install --quiet --target "$home/packages" --python-version "${version#python}" \
        --python-platform aarch64-manylinux_2_34 --requirements pyproject.toml pytest
    touch "$home/ready"
fi

env -u LD_LIBRARY_PATH PYTHONHOME="$home/arm64/usr" PYTHONPATH="$home/packages" \
    "$home/$native/usr/bin/qemu-aarch64-static" -cpu neoverse-n1 -L "$home/arm64" \
    "$home/arm64/usr/bin/python3" -m pytest "$@"
