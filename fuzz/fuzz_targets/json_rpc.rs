//! JSON-RPC framing, and the database server behind it. An input is what one client sends to a new database. One
//! that holds only transactions is run in memory, which is many times faster and may name the switch's schema.
#![no_main]

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Instant;

use ovsdb_lite::Remote;
use serde_json::Value;
use transport::jsonrpc::{Decoder, Message};
use turnout_fuzz::{Folder, contents, model};

/// Small enough for the fuzzer to reach.
const MESSAGE_LIMIT: usize = 2048;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let whole = messages(data, data.len().max(1));
    assert_eq!(messages(data, 7), whole, "the messages depend on how the stream is cut");
    let Some(transactions) = whole.iter().map(transaction).collect::<Option<Vec<_>>>() else { return serve(data) };
    if let Some(mut model) = transactions.first().and_then(|(name, _)| model(name.as_str()?)) {
        transactions.iter().for_each(|(_, operations)| model.transact(operations));
        model.check();
    }
});

/// The database's name, and the operations.
fn transaction(message: &Message) -> Option<(&Value, &[Value])> {
    match message {
        Message::Request { method, params, .. } if method == "transact" => params.split_first(),
        _ => None,
    }
}

/// The messages before the first error.
fn messages(stream: &[u8], chunk: usize) -> Vec<Message> {
    let (mut decoder, mut messages) = (Decoder::new(MESSAGE_LIMIT), Vec::new());
    for bytes in stream.chunks(chunk) {
        decoder.push(bytes);
        loop {
            match decoder.next_message() {
                Ok(Some(message)) => messages.push(message),
                Ok(None) => break,
                Err(_) => return messages,
            }
        }
    }
    messages
}

fn serve(stream: &[u8]) {
    let (folder, now) = (Folder::empty(), Instant::now());
    let mut database = folder.open().unwrap();
    let socket = folder.file("db.sock");
    database.set_remotes(&[Remote { target: format!("punix:{}", socket.display()), ..Remote::default() }], now);
    let mut client = UnixStream::connect(socket).unwrap();
    client.set_nonblocking(true).unwrap();
    _ = client.write(stream);
    let mut replies = Vec::new();
    for _ in 0..4 {
        database.run(now);
        database.finish_work();
        _ = client.read_to_end(&mut replies);
    }
    let mut decoder = Decoder::new(usize::MAX);
    decoder.push(&replies);
    while decoder.next_message().expect("the server sent bad JSON-RPC").is_some() {}

    if database.take_changes().len() > 1 {
        let (schema, stored) = (database.schema().clone(), contents(&database));
        drop(database);
        // Opening upgrades a file that `convert` has given another schema.
        let opened = folder.open().unwrap();
        if *opened.schema() == schema {
            assert_eq!(contents(&opened), stored, "the file differs from what was committed");
        }
    }
}
