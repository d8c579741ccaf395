#!/usr/bin/env bash
# Resolves the image's packages for Python 3.12 on Linux, from wheels only, into wheels.txt or the file named.
# Versions that the file already has are kept where they still fit. It needs uv, from the `dev` extra.
set -euo pipefail
output=$(realpath "${1:-$(dirname "$0")/wheels.txt}")
cd "$(dirname "$0")/../.."
uv pip compile pyproject.toml cluster/gpu/extra.in --constraints constraints.txt --output-file "$output" \
  --python-version 3.12 --python-platform x86_64-manylinux_2_39 --no-build --no-python-downloads \
  --no-annotate --custom-compile-command cluster/gpu/lock.sh --quiet
