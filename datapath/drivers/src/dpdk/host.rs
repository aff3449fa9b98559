//! What DPDK needs from the machine, and what to tell a user when that is missing: hugepages and bound devices.

use std::fs;
use std::path::Path;

use super::Config;

const HUGEPAGES: &str = "/sys/kernel/mm/hugepages";
pub(super) const PCI_DEVICES: &str = "/sys/bus/pci/devices";
/// Kernel drivers that hand a device to DPDK, and those that share it with DPDK.
const USABLE_DRIVERS: &[&str] = &["vfio-pci", "uio_pci_generic", "igb_uio", "mlx4_core", "mlx5_core", "mana"];

/// Megabytes of the hugepages that `counter` counts, and of those that the kernel may still make.
fn megabytes(counter: &str) -> u64 {
    let of_size = |size: fs::DirEntry| {
        let kilobytes: u64 = size.file_name().to_str()?.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        let count = |name| fs::read_to_string(size.path().join(name)).ok()?.trim().parse::<u64>().ok();
        let pages = count(counter)?.saturating_add(count("nr_overcommit_hugepages").unwrap_or(0));
        Some(pages.saturating_mul(kilobytes) / 1024)
    };
    fs::read_dir(HUGEPAGES).into_iter().flatten().flatten().filter_map(of_size).fold(0, u64::saturating_add)
}

/// All of the machine's hugepages, in use or not, unless DPDK does without.
pub(super) fn hugepage_megabytes(config: &Config) -> Option<u64> {
    (!config.has_any(&["--no-huge"])).then(|| megabytes("nr_hugepages"))
}

/// DPDK gets one try at starting, so it does not get that until its memory is there.
pub(super) fn check_hugepages(config: &Config) -> Result<(), String> {
    match (megabytes("free_hugepages"), config.megabytes_at_start()) {
        _ if config.has_any(&["--no-huge"]) => Ok(()),
        (0, _) => Err(format!("no hugepages are free; {}", hugepages_remedy(0))),
        (free, wanted) if free < wanted => Err(format!(
            "fewer hugepages are free than the {wanted} MB that its settings ask for; {}",
            hugepages_remedy(0)
        )),
        _ => Ok(()),
    }
}

pub(super) fn hugepages_remedy(numa_node: i32) -> String {
    match numa_node {
        0 => "reserve more, as with `sysctl vm.nr_hugepages=1024`".into(),
        _ => format!("raise /sys/devices/system/node/node{numa_node}/hugepages/hugepages-2048kB/nr_hugepages"),
    }
}

/// DPDK looks for VFIO only as it starts. Opening this node makes the kernel load the module.
pub(super) fn load_vfio() {
    // Without it there are other ways to reach a device, and `why_unusable` has the advice.
    let _ = fs::File::open("/dev/vfio/vfio");
}

/// For `devargs` that start with a PCI address and could not be attached: what is wrong on this machine, if it shows.
pub(super) fn why_unusable(devices: &Path, devargs: &str) -> Option<String> {
    let name = devargs.split(',').next()?.to_ascii_lowercase();
    let address =
        match name.bytes().map(|byte| if byte.is_ascii_hexdigit() { b'x' } else { byte }).collect::<Vec<_>>()[..] {
            ref shape if shape == b"xx:xx.x" => format!("0000:{name}"),
            ref shape if shape.ends_with(b"xxxx:xx:xx.x") && !name.contains('/') => name,
            _ => return None,
        };
    let device = devices.join(&address);
    if !device.exists() {
        return Some(format!("there is no PCI device {address}; `dpdk-devbind.py --status` lists the NICs"));
    }
    let link = fs::read_link(device.join("driver")).unwrap_or_default();
    let driver = link.file_name().and_then(|name| name.to_str());
    if driver.is_some_and(|driver| USABLE_DRIVERS.contains(&driver)) {
        return None;
    }
    let wanted = if device.join("iommu_group").exists() { "vfio-pci" } else { "uio_pci_generic" };
    let state = driver.map_or("no driver".into(), |driver| format!("the kernel's {driver} driver"));
    Some(format!(
        "it is bound to {state}; bind it with `modprobe {wanted} && dpdk-devbind.py --bind={wanted} {address}`"
    ))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn the_remedy_for_a_pci_device_follows_its_driver_and_iommu() {
        let devices = std::env::temp_dir().join(format!("turnout-pci-{}", std::process::id()));
        let device = devices.join("0000:0a:00.1");
        let why = |devargs| why_unusable(&devices, devargs);
        assert!(why("0000:0a:00.1").unwrap().starts_with("there is no PCI device 0000:0a:00.1"));
        fs::create_dir_all(&device).unwrap();
        assert!(why("0A:00.1,key=1").unwrap().ends_with("--bind=uio_pci_generic 0000:0a:00.1`"));
        fs::create_dir(device.join("iommu_group")).unwrap();
        symlink("../drivers/ixgbe", device.join("driver")).unwrap();
        assert!(why("0000:0a:00.1").unwrap().contains("ixgbe driver; bind it with `modprobe vfio-pci"));
        fs::remove_file(device.join("driver")).unwrap();
        symlink("../drivers/vfio-pci", device.join("driver")).unwrap();
        assert_eq!([why("0000:0a:00.1"), why("net_null0")], [None, None]);
        fs::remove_dir_all(&devices).unwrap();
    }
}
