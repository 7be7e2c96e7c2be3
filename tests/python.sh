# shellcheck shell=sh
# The Python environment of tests/run and .ci/run. It needs tests/packages.sh.

venv=$(realpath -m "${CARGO_TARGET_DIR:-target}/python")

want_python() {
    python3 -c 'import ensurepip' 2>/dev/null || want python3-venv
}

# Made anew when what it should hold has changed, or the tree has moved.
need_venv() {
    recipe=$(pwd && python3 --version && cat python/pyproject.toml python/tests/requirements.txt)
    [ "$recipe" != "$(cat "$venv/recipe" 2>/dev/null)" ] || return 0
    echo "$0: installing with pip, in $venv: ./python and python/tests/requirements.txt" >&2
    python3 -m venv --clear "$venv"
    pip="$venv/bin/pip"
    "$pip" install --quiet --disable-pip-version-check --editable python --requirement python/tests/requirements.txt
    # For the `pip install ./python` of the VM guide, which is run with no network.
    "$pip" download --quiet --disable-pip-version-check --dest "$venv/wheels" ./python 'flit_core<5'
    echo "$recipe" >"$venv/recipe"
}
