# The system users and their folders, for install.sh and for the package's postinst. Both set $root and $site.

is_root() { [ "$(id -u)" = 0 ]; }
id_in() { awk -F: -v name="$2" '$1 == name { print $3 }' "$root/etc/$1"; }

# Anyone may install into a scratch root, but only root can make users and give them folders.
make_users() {
    is_root || return 0
    SYSTEMD_LOG_LEVEL=warning systemd-sysusers ${root:+--root "$root"} --inline \
        'u modbridge - "modbridge service"' 'u modbridge-setup - "modbridge set-up"'
}

# Gives a folder to set-up's user and the service's group. Setgid, so that what is made there gets that group.
share_folder() {
    # Set-up's user could have put a link here, which root must not follow.
    [ ! -L "$2" ] || return 0
    mkdir -p "$2"
    chmod "$1" "$2"
    if is_root; then chown -h "$(id_in passwd modbridge-setup):$(id_in group modbridge)" "$2"; fi
}

share_site_folders() {
    share_folder g+rxs "$(realpath "${site%/*}")"
    share_folder 2750 "${site%/*}/tls"
    share_folder 2750 "${site%/*}/secrets"
}

