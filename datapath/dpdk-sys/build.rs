//! Compiles the shim against the system's DPDK headers. Nothing of DPDK is linked: the shim loads it on demand.

#[cfg(not(feature = "system"))]
fn main() {
    println!("cargo::rerun-if-changed=build.rs");
}

#[cfg(feature = "system")]
fn main() {
    println!("cargo::rerun-if-changed=src/shim.c");
    let dpdk = match pkg_config::Config::new().atleast_version("22.11").cargo_metadata(false).probe("libdpdk") {
        Ok(dpdk) => dpdk,
        Err(error) => {
            eprintln!("{error}");
            println!(
                "cargo::error=the `dpdk` feature needs DPDK 22.11 or later: apt-get install libdpdk-dev pkg-config"
            );
            return;
        }
    };
    let mut build = cc::Build::new();
    // DPDK's headers need the instruction sets of its own baseline. The shim runs only once DPDK is asked for.
    match std::env::var("CARGO_CFG_TARGET_ARCH").as_deref() {
        Ok("x86_64" | "x86") => build.flag("-march=corei7"),
        Ok("aarch64") => build.flag("-march=armv8-a+crc"),
        _ => build.flag_if_supported("-mfpu=neon"),
    };
    build.file("src/shim.c").includes(dpdk.include_paths).opt_level(3).compile("dpdk_shim");
    println!("cargo::rustc-link-lib=dl");
}
