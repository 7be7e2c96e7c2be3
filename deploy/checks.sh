# shellcheck shell=sh
# Checks of arguments, for the scripts beside this file. What passes is safe in a path, a unit and a config file.

fail() {
    printf '%s: %s\n' "${0##*/}" "$1" >&2
    exit "${2:-2}"
}

check_host() {
    case $1 in
    '' | [!A-Za-z0-9]* | *[!A-Za-z0-9.-]*) fail "'$1' is not a host name or an IPv4 address" ;;
    esac
}

need_root() {
    [ "$(id -u)" -eq 0 ] || fail "run this as root"
}

start_service() {
    systemctl daemon-reload
    systemctl enable --quiet "$1"
    systemctl restart "$1" || fail "$1 did not start; 'journalctl -u $1' says why" 3
}
