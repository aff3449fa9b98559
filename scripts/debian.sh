# shellcheck shell=bash
# Unpacks Debian packages of any architecture without installing them, for scripts that have sourced lib.sh.

# shellcheck disable=SC2154 # lib.sh sets `target`.
unpacked=${TURNOUT_UNPACKED:-$target/unpacked}

# Runs apt-get or apt-cache on private package lists, which leaves the machine's own alone.
private_apt() {
    "$1" -c "$unpacked/apt/conf" "${@:2}"
}

update_private_apt() {
    [[ -z $(find "$unpacked/apt/updated" -mmin -60 2>/dev/null) ]] || return 0
    mkdir -p "$unpacked"/apt/{lists/partial,cache}
    cat >"$unpacked/apt/conf" <<END
Dir::State::Lists "$unpacked/apt/lists";
Dir::Cache "$unpacked/apt/cache";
Dir::Cache::pkgcache "pkgcache.bin";
Dir::Cache::srcpkgcache "srcpkgcache.bin";
Acquire::GzipIndexes "false";
APT::Architectures { "amd64"; "arm64"; "armhf"; };
END
    private_apt apt-get -qq update
    touch "$unpacked/apt/updated"
}

# Prints the packages that apt would add, leaving out upgrades, given these arguments of `apt-get install`.
packages_to_add() {
    private_apt apt-get --simulate install --no-install-recommends "$@" |
        sed -En 's/^Inst ([^ :]+)[^ ]* \([^[]*\[([a-z0-9]+)\]\).*/\1:\2/p' | sed 's/:all$//'
}

# unpack_packages FOLDER PACKAGE...: also lists them as installed for a dpkg that runs inside the folder.
unpack_packages() {
    local folder=$1 downloads package
    shift
    mkdir -p "$folder/var/lib/dpkg/info"
    downloads=$(mktemp -d -p "$unpacked")
    (cd "$downloads" && private_apt apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$@")
    for package in "$downloads"/*.deb; do
        dpkg-deb --extract "$package" "$folder"
        { dpkg-deb --field "$package" && printf 'Status: install ok installed\n\n'; } >>"$folder/var/lib/dpkg/status"
        package=${package##*/}
        touch "$folder/var/lib/dpkg/info/${package%%_*}.list"
    done
    rm -r "$downloads"
}

# unpack_tools FOLDER PATTERN PACKAGE...: unpacks packages, and what this machine lacks to run them. Tools find their
# own parts by relative paths, so the packages that match the pattern are unpacked even where the machine has them.
unpack_tools() {
    local folder=$1 pattern=$2 missing own packages
    shift 2
    update_private_apt
    missing=$(packages_to_add "$@")
    own=$(packages_to_add -o Dir::State::status=/dev/null "$@" | grep -E "$pattern")
    mapfile -t packages < <(sort -u <<<"$missing"$'\n'"$own" | grep .)
    rm -rf "$folder"
    unpack_packages "$folder" "${packages[@]}"
}

# with_tools FOLDER COMMAND...: runs a command with the tools unpacked there first in its PATH.
with_tools() {
    PATH=$1/usr/bin:$1/bin:$PATH LD_LIBRARY_PATH=$1/usr/lib/x86_64-linux-gnu:$1/usr/lib "${@:2}"
}

# copy_clean_root ARCHITECTURE FOLDER: makes a minimal Debian system with systemd and ifupdown. No package's scripts
# have run in it, so it can be made for any architecture.
copy_clean_root() {
    local architecture=$1 root=$unpacked/clean-$1 names packages
    if [[ ! -d $root ]]; then
        say "unpacking a clean $architecture root"
        update_private_apt
        names=$(packages_to_add -o Dir::State::status=/dev/null -o APT::Architecture="$architecture" \
            "?essential ?architecture($architecture)" init-system-helpers systemd ifupdown iputils-ping)
        mapfile -t packages <<<"$names"
        rm -rf "$root.new"
        unpack_packages "$root.new" "${packages[@]}"
        cp "$root.new/usr/share/base-passwd/passwd.master" "$root.new/etc/passwd"
        cp "$root.new/usr/share/base-passwd/group.master" "$root.new/etc/group"
        rm -rf "$root.new/var/run"
        ln -s /run "$root.new/var/run"
        mv "$root.new" "$root"
    fi
    rm -rf "$2"
    mkdir -p "$2"
    cp -a "$root/." "$2"
}
