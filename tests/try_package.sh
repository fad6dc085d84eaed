#!/bin/sh
# Installs a wheel, an sdist or a git URL into a clean environment outside the checkout, and runs
# the demo and the README's example there.
set -eu
readme="$(cd "$(dirname "$0")/.." && pwd)/README.md"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
"${PYTHON:-python3}" -m venv "$scratch/env"
"$scratch/env/bin/python" -m pip install --quiet --no-compile --disable-pip-version-check "$1"
cd "$scratch"
cp "$readme" .
env/bin/reconcile demo
env/bin/python -m doctest README.md
