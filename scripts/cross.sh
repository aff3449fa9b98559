# shellcheck shell=bash
# Cross compilers and emulators for ARM, for scripts that have sourced lib.sh and debian.sh. Needs Debian 12 on x86-64.
#
# The packages are unpacked, not installed: a multiarch install would upgrade the machine's libc, and
# qemu-system-arm would remove a backported qemu-utils.

# shellcheck disable=SC2154 # lib.sh sets `target`, and debian.sh `unpacked`.
arm_target=$target/arm arm_tools=$unpacked/tools

# Prints Rust's name for a Debian architecture.
rust_target() {
    case $1 in
    arm64) echo aarch64-unknown-linux-gnu ;;
    armhf) echo armv7-unknown-linux-gnueabihf ;;
    *) fail "cannot cross-build for '$1', only for arm64 and armhf" ;;
    esac
}

# Prints the prefix of its C tools.
gnu_target() {
    case $1 in
    arm64) echo aarch64-linux-gnu ;;
    armhf) echo arm-linux-gnueabihf ;;
    esac
}

unpack_arm_tools() {
    local triplet
    [[ -e $arm_tools/complete ]] && return
    [[ $(dpkg --print-architecture) == amd64 ]] || fail "cross-building needs Debian 12 on x86-64"
    say "unpacking the ARM tools into $unpacked"
    unpack_tools "$arm_tools" 'cross|aarch64|gnueabihf|rust|cargo|^qemu' rustc-web cargo-web qemu-user qemu-system-arm \
        gcc-{aarch64-linux-gnu,arm-linux-gnueabihf} libc6-dev-{arm64,armhf}-cross
    unpack_packages "$arm_tools" libstd-rust-web-dev:{arm64,armhf}
    # These linker scripts name their libraries by the paths of an installed copy.
    for triplet in aarch64-linux-gnu arm-linux-gnueabihf; do
        sed -i "s#/usr/$triplet/lib/##g" "$arm_tools/usr/$triplet/lib/libc.so"
    done
    touch "$arm_tools/complete"
}

# Runs a command with the unpacked tools first in its PATH: rustup's compiler rejects Debian's standard library.
with_arm_tools() {
    with_tools "$arm_tools" env CARGO_TARGET_DIR="$arm_target" CARGO_INCREMENTAL=0 \
        CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc \
        CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="qemu-aarch64 -L $arm_tools/usr/aarch64-linux-gnu" \
        CARGO_TARGET_ARMV7_UNKNOWN_LINUX_GNUEABIHF_LINKER=arm-linux-gnueabihf-gcc \
        CARGO_TARGET_ARMV7_UNKNOWN_LINUX_GNUEABIHF_RUNNER="qemu-arm -L $arm_tools/usr/arm-linux-gnueabihf" \
        "$@"
}
