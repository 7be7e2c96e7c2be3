# shellcheck shell=sh
# Installs Debian packages for tests/run and .ci/run.

wanted=

have() {
    command -v "$1" >/dev/null 2>&1
}

have_libfaketime() {
    for library in /usr/lib*/faketime/*.so.1 /usr/lib/*/faketime/*.so.1 /usr/local/lib/faketime/*.so.1; do
        [ ! -e "$library" ] || return 0
    done
    return 1
}

want() {
    wanted="$wanted $1"
}

fail() {
    echo "$0: $1" >&2
    exit 2
}

need_cargo() {
    have cargo || PATH="${CARGO_HOME:-$HOME/.cargo}/bin:$PATH"
    have cargo || fail "cargo is missing: install Rust 1.95 or later"
}

install_wanted() {
    [ -n "$wanted" ] || return 0
    have apt-get || fail "install these and run again, or run plain 'cargo test' without them:$wanted"
    as_root=
    if [ "$(id -u)" -ne 0 ]; then
        have sudo || fail "there is no sudo; as root, run: apt-get install$wanted"
        as_root=sudo
    fi
    echo "$0: installing with ${as_root:+sudo }apt-get:$wanted" >&2
    $as_root apt-get update -qq
    # shellcheck disable=SC2086 # One argument for each package.
    $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-install-recommends $wanted
    wanted=
}
