# shellcheck shell=sh
# The Python environment of tests/run and .ci/run. It needs tests/packages.sh.

venv=$(realpath -m "${CARGO_TARGET_DIR:-target}/python")

want_python() {
    python3 -c 'import ensurepip' 2>/dev/null || want python3-venv
}

# Made anew when what it should hold has changed, or the tree has moved.
need_venv() {
    recipe=$(pwd && python3 --version && cat python/tests/requirements.txt)
    [ "$recipe" != "$(cat "$venv/recipe" 2>/dev/null)" ] || return 0
    echo "$0: installing with pip, in $venv: python/tests/requirements.txt" >&2
    python3 -m venv --clear "$venv"
    pip="$venv/bin/pip"
    "$pip" install --quiet --disable-pip-version-check --requirement python/tests/requirements.txt
    # For the `pip install ./python` of the VM guide, which is run with no network.
    "$pip" download --quiet --disable-pip-version-check --dest "$venv/wheels" 'maturin<2'
    echo "$recipe" >"$venv/recipe"
}

# Installs disco_kv as links to its source, and to the library that Cargo has built with the workspace.
# pip would have Cargo build that crate alone, and so compile most of its dependencies again with other features.
link_package() {
    package=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("platlib"))')/disco_kv
    rm -rf "$package"
    mkdir "$package"
    ln -s "$PWD"/python/src/disco_kv/*.* "$package"
    ln -s "$(realpath "${CARGO_TARGET_DIR:-target}/debug/libdisco_native.so")" "$package/_native.abi3.so"

    # What the VM guide's stand-ins for Rust answer with.
    mkdir -p "$venv/built"
    ln -sf "$package/_native.abi3.so" "$venv/built/libdisco_native.so"
    rustc -vV >"$venv/built/rustc"
    cargo metadata --format-version 1 --locked --manifest-path python/Cargo.toml \
        --filter-platform "$(rustc --print host-tuple)" >"$venv/built/metadata.json"
}
