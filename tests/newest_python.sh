#!/usr/bin/env bash
# Prints the path of the newest Python that is at hand, up to the version given, such as 3.14.
# If that version is not installed and micromamba is, it is fetched from conda-forge.
set -u
wanted=$1 fetched=$PWD/.venv-python/bin/python$1

installed() {
    for python in "python$1" "${PYENV_ROOT:-$HOME/.pyenv}/versions/$1".*/bin/python; do
        "$python" -c 'import sys; print(sys.executable)' 2>/dev/null && exit
    done
}

installed "$wanted"
if [ -x "$fetched" ] || micromamba create --quiet --yes --prefix "$PWD/.venv-python" \
    --channel conda-forge "python=$wanted" >&2; then
    echo "$fetched" && exit
fi
for ((minor = ${wanted#3.} - 1; minor >= 12; minor--)); do
    echo "Python 3.$((minor + 1)) is not at hand; trying 3.$minor." >&2
    installed "3.$minor"
done
echo "No Python after 3.11 was found. Name one, as in: make test-newest NEWEST=python3.13" >&2
exit 1
