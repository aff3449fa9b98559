# shellcheck shell=bash
# Kernels and disks for emulated machines, for scripts that have sourced lib.sh and debian.sh.

# shellcheck disable=SC2154 # lib.sh sets `project`, and debian.sh `unpacked`.
guest_code=$project/scripts/guest guest_cache=$unpacked/guest

# shellcheck disable=SC2034 # for the scripts that source this
guest_tools=(cpio e2fsprogs ethtool iproute2 iputils-ping kmod openssl python3 util-linux)

# What every x86-64 guest has. A part names its own further packages.
guest_packages=(systemd-sysv udev dbus kmod ifupdown iproute2 iputils-ping ethtool nftables procps python3)

# unpack_kernel ARCHITECTURE: prints the folder that has Debian's kernel, its modules and BusyBox.
unpack_kernel() {
    local folder=$guest_cache/kernel-$1 package
    if [[ ! -d $folder ]]; then
        say "unpacking Linux for $1"
        update_private_apt
        package=$(private_apt apt-cache depends "linux-image-$1:$1" | awk '/Depends/ && !seen++ {print $2}')
        rm -rf "$folder.new"
        unpack_packages "$folder.new" "$package" "busybox-static:$1"
        rm -rf "$folder.new"/lib/modules/*/kernel/{sound,drivers/{gpu,media,net/wireless,scsi,staging}}
        depmod --basedir "$folder.new" "$(basename "$folder.new"/lib/modules/*)"
        mv "$folder.new" "$folder"
    fi
    echo "$folder"
}

# prepare_boot FOLDER ARCHITECTURE MODULE...: empties a machine's folder, and gives it `kernel`, an `initrd.cpio` that
# loads these modules too, and `share`, which the machine sees as /mnt.
prepare_boot() {
    local folder=$1 tree=$1/initrd kernel module
    kernel=$(unpack_kernel "$2")
    shift 2
    rm -rf "$folder"
    mkdir -p "$tree"/{bin,dev,modules,root} "$folder/share"
    cp "$kernel"/boot/vmlinuz-* "$folder/kernel"
    cp "$kernel/bin/busybox" "$tree/bin"
    cp "$guest_code"/boot/* "$tree"
    modprobe --dirname "$kernel" --set-version "$(basename "$kernel"/lib/modules/*)" --config /dev/null --show-depends \
        --all virtio_pci virtio_blk crc32c_generic ext4 9pnet_virtio 9p "$@" |
        awk '$1 == "insmod" && !seen[$2]++ {print $2}' | while read -r module; do
        cp "$module" "$tree/modules"
        echo "${module##*/}" >>"$tree/modules/order"
    done
    (cd "$tree" && find . | cpio -o -H newc --quiet) >"$folder/initrd.cpio"
    rm -r "$tree"
    cp "$guest_code/traffic.py" "$project/packaging/tests/interfaces" "$folder/share"
}

# The packages are really installed, since what their scripts leave behind matters. Prints the folder.
install_guest_root() {
    local root sources kernel
    root=$guest_cache/root-$(cksum <<<"${guest_packages[*]}" | cut -d' ' -f1)
    if [[ ! -d $root ]]; then
        say "installing Debian for the guest"
        update_private_apt
        kernel=$(unpack_kernel amd64)
        # shellcheck disable=SC2016 # apt expands them.
        sources=$(private_apt apt-get indextargets --format 'deb $(REPO_URI) $(RELEASE) main' \
            'Origin: Debian' 'Created-By: Packages' | sort -u)
        rm -rf "$root.new"
        mmdebstrap --quiet --variant=apt --include="${guest_packages[*]}" --skip=cleanup/apt/lists \
            --aptopt='Acquire::Check-Valid-Until "false"' --dpkgopt=force-unsafe-io \
            --dpkgopt='path-exclude=/usr/share/'{doc,locale,man}'/*' bookworm "$root.new" - <<<"$sources" >&2
        cp -a "$kernel/lib/modules" "$root.new/usr/lib"
        mv "$root.new" "$root"
    fi
    echo "$root"
}

# guest_disk PACKAGE...: prints the path of a disk image that has these packages too, with their files in /root. Each
# set of packages is installed once, at native speed, into a copy-on-write view of the common root.
guest_disk() {
    local root disk layer
    root=$(install_guest_root)
    disk=$root-$(cksum <<<"$*" | cut -d' ' -f1).img
    if [[ ! -e $disk ]]; then
        say "making the guest's disk${1:+ with $*}"
        layer=$(mktemp -d -p "$guest_cache")
        mkdir "$layer"/{changes,work,view}
        # shellcheck disable=SC2016
        unshare --mount --pid --fork bash -ec '
            mount -t overlay -o "lowerdir=$1,upperdir=$2/changes,workdir=$2/work" none "$2/view" && cd "$2/view"
            if (($# > 2)); then
                printf "#!/bin/sh\nexit 101\n" | install /dev/stdin usr/sbin/policy-rc.d
                mount -t proc none proc
                DEBIAN_FRONTEND=noninteractive chroot . sh -ec "cd /root
                    apt-get -qq update
                    apt-get -qq -o Dpkg::Use-Pty=0 install --no-install-recommends \$*
                    apt-get -qq -o APT::Sandbox::User=root download \$*" - "${@:3}" >/dev/null
                umount proc
                rm usr/sbin/policy-rc.d
            fi
            rm -rf var/lib/apt/lists/* var/cache/apt/* etc/resolv.conf
            echo guest >etc/hostname
            echo "127.0.0.1 guest.example guest localhost" >etc/hosts
            mke2fs -q -t ext4 -d . ../disk.img 2G >/dev/null' - "$root" "$layer" "$@"
        mv "$layer/disk.img" "$disk"
        rm -rf --one-file-system "$layer"
    fi
    echo "$disk"
}

# run_part TOOLS FOLDER ARCHITECTURE ARGUMENT...: boots the folder's machine, cabled inside namespaces of its own.
run_part() {
    # In the background it would ignore Ctrl-C.
    # shellcheck disable=SC2016
    with_tools "$1" env --default-signal=INT unshare --net --mount bash -ec '
        mkdir -p /run/netns && mount -t tmpfs none /run/netns
        PYTHONPATH=$1 exec python3 -B -m guest "${@:2}"' - "$project/scripts" "${@:2}"
}
