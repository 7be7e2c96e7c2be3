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

refresh_package_lists() {
    as_root=
    if [ "$(id -u)" -ne 0 ]; then
        have sudo || fail "there is no sudo; as root, run: $1"
        as_root=sudo
    fi
    $as_root apt-get update -qq
}

install_wanted() {
    [ -n "$wanted" ] || return 0
    have apt-get || fail "install these and run again, or run plain 'cargo test' without them:$wanted"
    echo "$0: installing with apt-get, through sudo unless this is root:$wanted" >&2
    refresh_package_lists "apt-get install$wanted"
    # shellcheck disable=SC2086 # One argument for each package.
    $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-install-recommends $wanted
    wanted=
}

# Unpacks the one program, since installing Debian's package would start a Prometheus server.
need_promtool() {
    have promtool && return 0
    tools=${CARGO_TARGET_DIR:-target}/tools
    mkdir -p "$tools"
    tools=$(cd "$tools" && pwd)
    PATH="$tools:$PATH"
    have promtool && return 0
    have apt-get || fail "install promtool, from Prometheus, and run again"
    echo "$0: unpacking promtool from Debian's prometheus into $tools" >&2
    if ! (cd "$tools" && apt-get download -qq prometheus 2>/dev/null); then
        refresh_package_lists "apt-get update"
        (cd "$tools" && apt-get download -qq prometheus)
    fi
    dpkg-deb --fsys-tarfile "$tools"/prometheus_*.deb | tar -xC "$tools" --strip-components=3 ./usr/bin/promtool
    rm "$tools"/prometheus_*.deb
}
