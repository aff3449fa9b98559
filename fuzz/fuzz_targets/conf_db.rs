//! The conf.db reader. Each line of an input becomes a record with a right checksum, except that a line that starts
//! with `!` goes into the file as it is. The first line is the schema. If it is only a schema's name,
//! the records are read in memory, which is many times faster.
#![no_main]

use turnout_fuzz::{Folder, contents, model};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut lines = data.split(|&byte| byte == b'\n');
    let Some(mut model) = lines.next().and_then(|name| model(str::from_utf8(name).ok()?)) else { return open(data) };
    if lines.filter(|record| model.replay(record)).count() > 0 {
        model.check();
    }
});

fn open(data: &[u8]) {
    let mut file = Vec::new();
    for line in data.split_inclusive(|&byte| byte == b'\n') {
        if !line.starts_with(b"!") {
            file.extend(format!("OVSDB JSON {} {}\n", line.len(), sha1_smol::Sha1::from(line).digest()).bytes());
        }
        file.extend(line.strip_prefix(b"!").unwrap_or(line));
    }
    let folder = Folder::empty();
    std::fs::write(folder.file("conf.db"), file).unwrap();
    let Ok(mut database) = folder.open() else { return };
    let compaction = database.compact();
    database.finish_work();
    compaction.poll().unwrap().unwrap();
    let stored = contents(&database);
    drop(database);
    assert_eq!(contents(&folder.open().unwrap()), stored, "compaction changed the rows");
}
