#!/bin/sh
# Installs a wheel, an sdist or a git URL into a clean environment outside the checkout. Runs the
# demo and the README's examples there, with no extra, and then checks that the extra installs.
set -eu
readme="$(cd "$(dirname "$0")/.." && pwd)/README.md"
case "$1" in
    git+*) source="$1" ;;
    *) source="file://$(cd "$(dirname "$1")" && pwd)/$(basename "$1")" ;;
esac
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
cp "$readme" .
"${PYTHON:-python3}" -m venv env
. env/bin/activate
install() { python -m pip install --quiet --no-compile --disable-pip-version-check "$1 @ $source"; }
install reconcile-forecasts
reconcile demo
python -m doctest -o ELLIPSIS -o NORMALIZE_WHITESPACE README.md
sed -n '/^reconcile /,/^```/p' README.md | sed '/^```/d' | sh -e
install "reconcile-forecasts[forecast]"
python -c "import mlforecast, statsforecast"
