# shellcheck shell=bash
# Shared by the scripts: gets root, packages and a Rust toolchain on Debian, Ubuntu or Raspberry Pi OS.

project=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
# shellcheck disable=SC2034 # for the scripts that source this
target=${CARGO_TARGET_DIR:-$project/target}
export PATH=$PATH:/usr/sbin:/sbin

say() {
    printf '==> %s\n' "$*" >&2
}

fail() {
    printf '%s: %s\n' "$(basename "$0")" "$*" >&2
    exit 1
}

as_root() {
    if [[ $EUID == 0 ]]; then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        fail "this needs root, and sudo is not installed: $*"
    fi
}

# Runs apt-get, with a policy that keeps the packages' services from starting, unless the machine has its own.
apt_get() {
    command -v apt-get >/dev/null || fail "this is not a Debian system; install by hand what is named here: $*"
    # shellcheck disable=SC2016
    as_root bash -c '
        policy=/usr/sbin/policy-rc.d
        if [[ ! -e $policy ]]; then
            trap "rm -f $policy" EXIT
            printf "#!/bin/sh\nexit 101\n" >$policy && chmod +x $policy
        fi
        DEBIAN_FRONTEND=noninteractive apt-get -qq -o Dpkg::Use-Pty=0 -o Acquire::Retries=5 -o DPkg::Lock::Timeout=120 "$@" </dev/null >/dev/null' - "$@"
}

# Installs those of the packages that are missing. Services that come with them stay off, also after a reboot.
install_packages() {
    local package unit missing=()
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    say "installing ${missing[*]}"
    apt_get update
    apt_get install -y --no-install-recommends "${missing[@]}"
    for package in "${missing[@]}"; do
        for unit in $(dpkg-query -L "$package" | sed -n 's|.*/systemd/system/\([^/@]*\.service\)$|\1|p'); do
            as_root systemctl disable "$unit" >/dev/null 2>&1 || true
        done
    done
}

rust_is_recent() {
    local needed found
    needed=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$project/Cargo.toml")
    found=$(cargo --version 2>/dev/null | cut -d' ' -f2)
    [[ -n $found ]] && printf '%s\n' "$needed" "$found" | sort --version-sort --check=quiet
}

# Makes sure of a recent enough cargo. The distributions' own is usually too old, so this falls back on rustup.
install_rust() {
    install_packages build-essential
    rust_is_recent || PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH
    rust_is_recent && return
    say "installing Rust with rustup"
    if ! command -v rustup >/dev/null; then
        install_packages ca-certificates curl
        curl --proto '=https' -sSf https://sh.rustup.rs | sh -s -- -y --no-modify-path --default-toolchain none
    fi
    rustup toolchain install stable --profile minimal --component clippy,rustfmt
    export RUSTUP_TOOLCHAIN=stable
    hash -r
    rust_is_recent || fail "the Rust toolchain is too old; see rust-version in Cargo.toml"
}
