# shellcheck shell=sh
# Installs the outside programs of tests/run and .ci/run.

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

# Sets `tools` to the absolute path of the folder for programs that are not installed system-wide.
find_tools() {
    tools=${CARGO_TARGET_DIR:-${root:-.}/target}/tools
    mkdir -p "$tools"
    tools=$(cd "$tools" && pwd)
}

# need_conda PACKAGE PROGRAM puts conda-forge's program on PATH. It returns 1 if that takes micromamba, and there is none.
need_conda() {
    have "$2" && return 0
    find_tools
    if [ ! -e "$tools/$1/installed" ]; then
        have micromamba || return 1
        echo "$0: installing with micromamba, in $tools/$1: $1" >&2
        rm -rf "${tools:?}/$1"
        micromamba create --quiet --yes --prefix "$tools/$1" --override-channels --channel conda-forge "$1" >&2 ||
            fail "micromamba could not install $1"
        touch "$tools/$1/installed"
    fi
    # Last, so that what the package brought along hides no program of the system.
    PATH="$PATH:$tools/$1/bin"
}

need_s3_server() {
    need_conda minio-server minio && return 0
    echo "$0: there is no micromamba to install MinIO, so the tests of S3 use the crate s3s-fs" >&2
    PATH="$PATH:$tools/s3s-fs/bin"
    have s3s-fs && return 0
    need_cargo
    # Later versions need a newer Rust than DISCO does.
    cargo install --quiet --locked --root "$tools/s3s-fs" --features binary s3s-fs@0.14.1
}

# Unpacks the one program, since installing Debian's package would start a Prometheus server.
need_promtool() {
    have promtool && return 0
    find_tools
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
