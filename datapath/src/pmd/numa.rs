//! Which memory each core is near.

/// The NUMA node of a core. A kernel without NUMA has only node 0.
pub(super) fn node_of(core: u32) -> u32 {
    let entries = std::fs::read_dir(format!("/sys/devices/system/cpu/cpu{core}")).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.strip_prefix("node")?.parse().ok()).next().unwrap_or(0)
}

/// The cores that may poll a device on `node`: the configured ones there, or else all of those. With none configured it
/// is one core, the last allowed on that node if it has any.
pub(super) fn polling_cores(
    configured: &[u32],
    allowed: &[u32],
    node: Option<u32>,
    node_of: impl Fn(u32) -> u32,
) -> Vec<u32> {
    let cores = if configured.is_empty() { allowed } else { configured };
    let near: Vec<u32> =
        node.iter().flat_map(|node| cores.iter().copied().filter(|&core| node_of(core) == *node)).collect();
    let cores = if near.is_empty() { cores } else { &near };
    if configured.is_empty() { cores.last().copied().into_iter().collect() } else { cores.to_vec() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_is_polled_from_its_own_node_where_a_core_there_may_poll() {
        let cores = |configured, node| polling_cores(configured, &[0, 1, 2, 3, 4, 5, 6, 7], node, |core| core / 4);
        assert_eq!([Some(0), Some(1), Some(2), None].map(|node| cores(&[], node)), [[3], [7], [7], [7]]);
        assert_eq!(cores(&[1, 2, 5], Some(0)), [1, 2]);
        assert_eq!(cores(&[1, 2, 5], None), [1, 2, 5]);
        assert_eq!(cores(&[1, 2], Some(1)), [1, 2]);
    }
}
