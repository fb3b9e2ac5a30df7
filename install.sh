#!/bin/sh
# Installs, upgrades or removes the modbridge service. See docs/install.md.
set -eu
umask 022

usage="Usage: $0 [--setup] [--uninstall] [--wheels DIR] [--root DIR]

Install this checkout as a service, or upgrade to it. The libraries get the versions in constraints.txt.

  --setup       also switch on set-up in the browser, on port 8503
  --uninstall   remove it, but keep /etc/modbridge, the history and the state file
  --wheels DIR  take every dependency from DIR, with no network
  --root DIR    work in a scratch root: start nothing, and change nothing outside it

PYTHON names the interpreter (default: /usr/bin/python3)."

fail() {
    printf 'install.sh: %s\n' "$1" >&2
    exit "${2:-1}"
}

root='' wheels='' with_setup='' action=install
while [ $# -gt 0 ]; do
    case $1 in
    --root | --wheels)
        [ -n "${2:-}" ] || fail "$1 needs a directory." 2
        if [ "$1" = --root ]; then root=$(realpath -m -- "$2"); else wheels=$(realpath -m -- "$2"); fi
        shift
        ;;
    --setup) with_setup=yes ;;
    --uninstall) action=uninstall ;;
    -h | --help) echo "$usage" && exit ;;
    *) fail "unknown argument $1. Try --help." 2 ;;
    esac
    shift
done

checkout=$(dirname "$(realpath "$0")")
# Not the first on the PATH, which may be in a home directory, where the service cannot see it.
python=${PYTHON:-/usr/bin/python3}
home=$root/opt/modbridge
command=$root/usr/local/bin/modbridge
unit=$root/etc/systemd/system/modbridge.service
setup_unit=$root/etc/systemd/system/modbridge-setup.service
site=$root/etc/modbridge/site.toml
state=$root/var/lib/modbridge

# shellcheck source=/dev/null # It is checked as a part of the package's postinst.
. "$checkout/packaging/users.sh"

is_live() { [ -z "$root" ] && [ -d /run/systemd/system ]; }

check_machine() {
    [ ! -e "$root/usr/lib/modbridge/in-use" ] ||
        fail "the Debian package is installed. Upgrade that, or first run: sudo apt remove modbridge"
    "$python" -I -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
        fail "$python is missing or older than 3.11. Use Debian or Raspberry Pi OS 12 or later, or set PYTHON."
    "$python" -I -c 'import ensurepip, venv' 2>/dev/null ||
        fail "$python cannot make an environment. Run: sudo apt install python3-venv"
    command -v systemd-sysusers >/dev/null || fail "this machine has no systemd, which the service needs."
    [ -z "$wheels" ] || [ -d "$wheels" ] || fail "--wheels: there is no directory $wheels." 2
}

# A new environment each time, so that the old one is whole until this one is known to work.
build() (
    mkdir "$new/tmp" && export TMPDIR="$new/tmp" || exit
    # In both steps pip would try out rustc, which can write to the home directory.
    HOME=$new/tmp "$python" -I -m venv "$new" || exit
    PATH=$new/bin "$new/bin/python" -I -m pip install --quiet --no-cache-dir --disable-pip-version-check \
        --only-binary :all: --constraint "$checkout/constraints.txt" \
        ${wheels:+--no-index --find-links "$wheels"} "$checkout" || exit
    cp "$checkout/systemd/modbridge.service" "$checkout/systemd/modbridge-setup.service" "$new" && rm -r "$new/tmp"
)

starter_site() {
    if [ -z "$root" ]; then
        cat "$checkout/systemd/site.toml"
    else
        # A relative path starts beside the site file, so the history and the state file stay in the scratch root.
        sed 's|^path = "/|path = "../../|' "$checkout/systemd/site.toml"
    fi
}

configure() {
    mkdir -p "${site%/*}" "${unit%/*}" "${command%/*}"
    [ -e "$site" ] || [ -L "$site" ] || starter_site >"$site"
    make_users
    share_site_folders
}

# Keeps a standing Run from starting a machine after a release that had no state file.
doubt_state() {
    # With the service's rights, since the site file says which file is written, and set-up can change the site.
    if [ -z "$root" ]; then set -- setpriv --reuid modbridge --regid modbridge --init-groups; else set --; fi
    if [ ! -e "$state" ]; then
        mkdir -p "$state" && chmod 750 "$state" || return
        [ -n "$root" ] || chown modbridge:modbridge "$state" || return
    fi
    STATE_DIRECTORY=$state "$@" "$new/bin/python" -I - "$root/" <"$checkout/packaging/doubt_state.py"
}

switch_to() {
    # Otherwise a power cut could leave the link pointing at empty files.
    sync -f "$1"
    ln -sfn "${1##*/}" "$home/next"
    mv -T "$home/next" "$home/current"
    ln -sfn "$home/current/bin/modbridge" "$command"
    cp --remove-destination "$1/modbridge.service" "$unit"
    # An earlier version, which an undo goes back to, may have no set-up.
    if [ -e "$1/modbridge-setup.service" ]; then cp --remove-destination "$1/modbridge-setup.service" "$setup_unit"; fi
    if is_live; then systemctl daemon-reload; fi
}

# It opens a port on the network, so it stays as it is, on or off, unless the user asks.
start_setup() {
    if [ -z "$with_setup" ]; then
        if is_live; then systemctl try-restart modbridge-setup.service; fi
        echo "To set the site up in a browser: sudo systemctl enable --now modbridge-setup"
    else
        systemctl ${root:+--root "$root"} --quiet enable modbridge-setup.service
        if is_live; then systemctl restart modbridge-setup.service; fi
    fi
    echo "Set-up listens on https://THIS-GATEWAY:8503/, and prints its one-time code to: sudo journalctl -u modbridge-setup"
}

remove_unused() {
    for environment in "$home"/env.*; do
        [ "${environment##*/}" = "$(readlink "$home/current")" ] || rm -rf "$environment"
    done
}

install() {
    check_machine
    mkdir -p "$home"
    # Two runs at once would remove each other's environments.
    exec 9<"$home"
    flock -n 9 || fail "another install.sh is running."
    old=$(readlink -e "$home/current") || old=''
    trap remove_unused EXIT
    trap 'exit 1' HUP INT TERM
    new=$(mktemp -d "$home/env.XXXXXX")
    chmod 755 "$new"
    echo "Building $new"
    advice="With no network, use --wheels."
    [ -z "$wheels" ] || advice="$wheels must hold the versions in constraints.txt: see docs/install.md."
    build || fail "the build failed, so nothing was changed. $advice"
    had_site=''
    [ ! -e "$site" ] || had_site=yes
    configure
    "$new/bin/modbridge" check "$site" >/dev/null ||
        fail "this version does not accept $site, so it was not installed."
    [ -z "$had_site" ] || doubt_state || fail "the service could not keep its state, so this version was not installed."
    switch_to "$new"
    if [ -z "$old" ]; then
        systemctl ${root:+--root "$root"} --quiet enable modbridge.service
        if is_live; then
            systemctl start modbridge.service || fail "it is installed, but did not start: journalctl -u modbridge"
        fi
    elif is_live && ! systemctl try-restart modbridge.service; then
        switch_to "$old"
        systemctl restart modbridge.service || true
        fail "this version did not start, so the old one is back: journalctl -u modbridge"
    fi
    echo "Installed $("$command" --version). Its site file is $site."
    grep -qi '^[[:space:]]*\[history\]' "$site" ||
        echo 'To keep events across restarts, add a [history] table with path = "/var/lib/modbridge/history.db".'
    start_setup
}

uninstall() {
    for each in "$setup_unit" "$unit"; do
        [ -e "$each" ] || continue
        if is_live; then systemctl stop "${each##*/}"; fi
        systemctl ${root:+--root "$root"} --quiet disable "${each##*/}"
    done
    rm -rf "$unit" "$setup_unit" "$command" "$home"
    if is_live; then systemctl daemon-reload; fi
    echo "Removed modbridge. Kept ${site%/*}, any history and state in $state, and the users who may read them."
}

[ -n "$root" ] || is_root || fail "this needs root. Run it with sudo."
case $action in
install) install ;;
uninstall) uninstall ;;
esac
