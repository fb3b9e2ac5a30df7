units="modbridge.service modbridge-setup.service"
script_units=$root/etc/systemd/system

unit_files() { systemctl ${root:+--root "$root"} --quiet "$@"; }

# The service cannot write here, and would otherwise compile every module at every start.
compile() {
    echo "Compiling modbridge's Python files. A small computer takes some minutes."
    "$environment/bin/python" -I -m compileall -qq -j0 "$environment/libraries" || true
}

make_users_and_folders() {
    make_users
    mkdir -p "${site%/*}"
    [ -e "$site" ] || [ -L "$site" ] || cp "$environment/site.toml" "$site"
    share_site_folders
    if [ ! -e "$state" ]; then
        mkdir -p "$state"
        chmod 750 "$state"
        chown "$(id_in passwd modbridge):$(id_in group modbridge)" "$state"
    fi
}

doubt_state() {
    as_service "$environment/bin/python" -IB "$environment/doubt_state.py" "$root/" ||
        fail "the service could not keep its state, so nothing was started. Mend that, and run: sudo dpkg --configure modbridge"
}

# Enables and starts units, but not one that the user has masked, or that could not work.
switch_on() {
    wanted=''
    for unit; do
        if [ "$unit" = modbridge-setup.service ] && ! command -v openssl >/dev/null; then
            echo "Set-up in the browser needs the package openssl for its certificate. Install that first."
        elif [ "$(readlink "$script_units/$unit")" != /dev/null ]; then
            unit_files enable "$unit"
            wanted="$wanted $unit"
        fi
    done
    touch "$in_use"
    is_live || return 0
    systemctl daemon-reload
    for unit in $wanted; do
        systemctl start "$unit" || fail "it is installed, but $unit did not start: journalctl -u $unit"
    done
}

# A unit that was stopped stays stopped. One that has failed, perhaps through the version before, starts again.
restart_unit() {
    if systemctl --quiet is-failed "$1"; then systemctl restart "$1"; else systemctl try-restart "$1"; fi
}

restart() {
    is_live || return 0
    systemctl daemon-reload
    restart_unit modbridge-setup.service || true
    restart_unit modbridge.service
}

# Enables or disables the units that were enabled. A link that enables a unit names the unit's file.
set_enabled() { for unit in $enabled; do unit_files "$1" "$unit"; done; }

take_over() {
    if grep -rls /opt/modbridge "$script_units"/modbridge*.service.d >&2; then
        fail "the files above name /opt/modbridge, which will go. Write /usr/bin/modbridge there, and run: sudo dpkg --configure modbridge"
    fi
    enabled='' had_setup=''
    for unit in $units; do
        if [ -e "$script_units/$unit" ] && unit_files is-enabled "$unit"; then enabled="$enabled $unit"; fi
    done
    [ ! -e "$script_units/modbridge-setup.service" ] || had_setup=yes
    set_enabled disable
    # A link there is the user's own, such as a mask.
    for unit in $units; do [ -L "$script_units/$unit" ] || rm -f "$script_units/$unit"; done
    set_enabled enable
    if ! restart; then
        set_enabled disable
        cp "$script_home"/current/*.service "$script_units"
        set_enabled enable
        systemctl daemon-reload
        systemctl restart modbridge.service || true
        [ -z "$had_setup" ] || systemctl try-restart modbridge-setup.service || true
        fail "this version did not start, so the copy from install.sh is back: journalctl -u modbridge"
    fi
    rm -rf "$script_home" "$root/usr/local/bin/modbridge"
    touch "$in_use"
    # Where install.sh had set-up, it stays on or off as the user chose.
    [ -n "$had_setup" ] || switch_on modbridge-setup.service
    echo "Took over from install.sh. If this shell no longer finds the command, run: hash -r"
}

# Set-up prints its address, and its one-time code if no password has been chosen yet.
show_setup() {
    if ! is_live || ! systemctl --quiet is-active modbridge-setup.service; then
        echo "Set-up in the browser is not running. To start it: sudo systemctl enable --now modbridge-setup"
    else
        run=_SYSTEMD_INVOCATION_ID=$(systemctl show --property InvocationID --value modbridge-setup.service)
        for _ in $(seq 120); do
            said=$(journalctl --quiet --output cat "$run") || break
            # The code comes in a line of its own, a moment after the address.
            sleep 1
            case $said in *"Set-up of "*)
                journalctl --quiet --output cat "$run" | grep -E '^(Set-up of |One-time code: )'
                return
                ;;
            esac
            systemctl --quiet is-active modbridge-setup.service || break
        done
    fi
    echo "This shows set-up's address and its one-time code: sudo journalctl -u modbridge-setup"
}

case $1 in
configure)
    compile
    had_site=''
    [ ! -e "$site" ] || had_site=yes
    make_users_and_folders
    if [ -e "$in_use" ] && ! has_script_install; then
        restart || fail "this version did not start: journalctl -u modbridge. To go back, install the older package."
    else
        accepts_site ||
            fail "this version does not accept $site, so it was not started. Mend what is named above, and run: sudo dpkg --configure modbridge"
        if [ -n "$had_site" ]; then doubt_state; fi
        # Set-up first: if the service does not start, that is where the site can be mended.
        if has_script_install; then take_over; else switch_on modbridge-setup.service modbridge.service; fi
    fi
    echo "Installed modbridge @VERSION@. Its site file is $site."
    show_setup
    ;;
abort-upgrade | abort-remove | triggered)
    compile
    ;;
esac
