# shellcheck shell=bash disable=SC2154
# The machines of a run, named by the last byte of their address: the host is 1, and the NFS server is 2.

NFS_SERVER=2
CLIENTS=(11 12 13)
COORDINATOR=zk://10.0.0.1:2181/disco
PATIENCE_SECONDS=240
out=$work/out
load=
declare -A guests

busybox=$work/root/bin/busybox
[ -e "$busybox" ] || busybox=$work/root/usr/bin/busybox

say() {
    printf '%4d s  %s\n' "$SECONDS" "$1" | tee -a "$out/steps.log"
}

give_up() {
    say "FAILED: $1"
    exit 1
}

await() {
    local deadline=$((SECONDS + PATIENCE_SECONDS))
    until "${@:2}" >"$work/last-try" 2>&1; do
        [ -z "$load" ] || [ -e "/proc/$load" ] || give_up "the load ended: $(cat "$out/load.log")"
        ((SECONDS < deadline)) || give_up "waited $PATIENCE_SECONDS s for $1: $(cat "$work/last-try")"
        sleep 0.2
    done
}

# Whether exactly these guests own shards, and every shard is served and at rest.
is_served_by() {
    local status owners
    status=$("$work/disco" status --json --timeout 3s) || return
    echo "$status"
    owners=$(jq -r 'select(.healthy and .shards_moving == 0)
        | [.servers[] | select(.shards > 0) | .address | capture("(?<host>[0-9]+):").host] | sort | join(" ")' <<<"$status")
    [ "$owners" = "$*" ]
}

make_network() {
    ip link set lo up
    ip link add bridge0 type bridge
    ip address add 10.0.0.1/24 dev bridge0
    ip link set bridge0 up
    for host in "$NFS_SERVER" "${CLIENTS[@]}"; do
        ip tuntap add "tap$host" mode tap vnet_hdr
        ip link set "tap$host" master bridge0 up
    done
}

start_zookeeper() {
    printf '%s\n' tickTime=2000 "dataDir=$work/zookeeper" clientPort=2181 admin.enableServer=false >"$work/zoo.cfg"
    java -Xmx128m -XX:+UseSerialGC -XX:TieredStopAtLevel=1 -XX:-UsePerfData -Dzookeeper.preAllocSize=1024 \
        -Dzookeeper.jmx.log4j.disable=true -cp "${ZOOKEEPER_CLASSPATH:-/usr/share/java/zookeeper.jar}" \
        org.apache.zookeeper.server.quorum.QuorumPeerMain "$work/zoo.cfg" >"$out/zookeeper.log" 2>&1 &
    await "ZooKeeper" zookeeper_serves
}

start_nfs_and_zookeeper() {
    make_network
    make_disk "$NFS_SERVER"
    power_on "$NFS_SERVER"
    rm -rf "$work/zookeeper"
    start_zookeeper
    await_boot "$NFS_SERVER"
}

make_disk() {
    rm -f "$work/disk$1"
    truncate -s 2G "$work/disk$1"
    mkfs.ext4 -q "$work/disk$1"
}

# While it starts, ZooKeeper may take the question and neither answer nor hang up.
zookeeper_serves() {
    [[ $(echo srvr | timeout 5 "$busybox" nc -w 2 10.0.0.1 2181) == *Mode:* ]]
}

# Runs a command in a guest, and fails if it does.
on() {
    local reply
    reply=$(echo "{ ${*:2}; } 2>&1 && echo :ok; exit" | timeout 60 "$busybox" nc -w 2 "10.0.0.$1" 7000) || true
    printf %s "${reply%:ok}"
    [[ $reply == *:ok ]]
}

power_on() {
    local disk=()
    [ ! -e "$work/disk$1" ] || disk=("ubd0=$work/disk$1")
    # Large writes hang without gro.
    "$work/kernel/usr/bin/linux.uml" mem=512M quiet "uml_dir=$work" con=null con0=null,fd:1 "${disk[@]}" \
        "vec0:transport=tap,ifname=tap$1,gro=1,mac=02:00:00:00:00:$(printf %02d "$1")" \
        root=/dev/root rootfstype=hostfs rootflags=/ ro "init=$work/guest" \
        "work=$work" "host=$1" "exports=${NFS_EXPORTS:-sync}" "delegations=${NFS_DELEGATIONS:-0}" \
        </dev/null > >(cat >>"$out/guest$1.log") 2>&1 &
    guests[$1]=$!
    disown
}

await_boot() {
    await "guest $1 to boot" on "$1" true
}

# Whatever the guest had not written to its disk, or sent, is lost.
power_off() {
    kill -KILL -- "-${guests[$1]}"
    await "guest $1 to end" is_gone "${guests[$1]}"
}

is_gone() {
    ! kill -0 -- "-$1"
}

start_server() {
    local serve="$work/disco serve --coordinator $COORDINATOR --shared /run/mount/disco --local /run/local"
    serve+=" --listen 10.0.0.$1:7400 --insecure --memory 16MiB"
    # The pipe keeps colours out of the log.
    on "$1" "rm -f /run/status; ({ $serve; echo \$? >/run/status; } 2>&1 | cat) </dev/null >/dev/console 2>&1 & true"
}

# Not its companion.
signal_server() {
    on "$1" "for pid in \$(pidof disco); do grep -q companion /proc/\$pid/cmdline || kill -$2 \$pid; done"
}

await_exit() {
    await "the server on guest $1 to exit" on "$1" test -s /run/status
    [ "$(on "$1" cat /run/status)" = "$2" ] || give_up "the server on guest $1 did not exit with $2"
}
