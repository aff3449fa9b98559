//! A disk that takes no more. A limit on file size stands in for it, and since that limit belongs to the whole
//! process, this test has a program to itself.

mod support;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use support::*;

#[test]
fn a_full_disk_fails_transactions_and_loses_nothing() {
    let mut bench = Bench::new();
    bench.commit(add_bridge("br0"));
    let (size, root) = (bench.file().metadata().unwrap().len(), bench.database.rows(DB).next().unwrap().uuid());
    let (usual, hard) = getrlimit(Resource::RLIMIT_FSIZE).unwrap();
    SigSet::from(Signal::SIGXFSZ).thread_block().unwrap();

    // Part of the record fits.
    setrlimit(Resource::RLIMIT_FSIZE, (size + 30) as nix::libc::rlim_t, hard).unwrap();
    let refused = bench.outcome(add_port("refused"));
    let size_after = bench.file().metadata().unwrap().len();
    bench.database.set(DB, root, "cur_cfg", 9);
    bench.database.commit();
    bench.database.finish_work();
    let fault = bench.database.write_fault().map(str::to_owned);
    setrlimit(Resource::RLIMIT_FSIZE, usual, hard).unwrap();
    assert_eq!((refused.as_str(), size_after), ("I/O error", size));

    assert!(fault.unwrap().ends_with("conf.db: File too large"));
    bench.commit(add_port("accepted"));
    assert_eq!(bench.database.write_fault(), None);
    let bench = Bench::in_directory(bench.stop());
    assert_eq!(names(&bench.database, "Port"), ["accepted"]);
    assert_eq!(bench.database.row(DB, root).unwrap().integer("cur_cfg"), Some(9));
    assert!(!bench.directory.path().join("conf.db.damaged-1").exists());
}
