//! Links over real sockets on the loopback device. The TLS tests need `ovs-pki` and `openssl`.

mod tls;

use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use mio::{Events, Interest, Poll, Token};
use transport::{Acceptor, Endpoint, Link, LinkEvent, Listener, SocketOptions, Timers, Tls};

/// Sends a megabyte to a server that echoes it. Either end's failure is the error.
fn echo(listen: &str, connect: &str, client: Option<Tls>, server: Option<Tls>) -> Result<(), String> {
    let (mut poll, start) = (Poll::new().unwrap(), Instant::now());
    let options = |tls| SocketOptions { tls, dscp: Some(48) };
    let mut listener = Listener::bind(&Endpoint::parse(listen, 0).unwrap(), &options(server)).unwrap();
    poll.registry().register(&mut listener, Token(0), Interest::READABLE).unwrap();
    let endpoint = Endpoint::parse(connect, listener.local_address().map_or(0, |address| address.port())).unwrap();
    // The links' clock stands still, so that a loaded machine cannot trip their timers.
    let (mut outgoing, mut accepted) =
        (Link::outgoing(endpoint, options(client), Timers::default(), Token(1), start), None);
    let (sent, mut received, mut buffer): (Vec<u8>, Vec<u8>, _) =
        ((0..=250).cycle().take(1 << 20).collect(), Vec::new(), [0; 9000]);
    while received.len() < sent.len() {
        if let Some(stream) = listener.accept().unwrap() {
            accepted = Link::accepted(stream, Timers::default(), poll.registry(), Token(2), start).ok();
        }
        if let Some(link) = &mut accepted {
            while let count @ 1.. = link.read(&mut buffer, start) {
                link.send(&buffer[..count]);
            }
            link.poll(poll.registry(), start).map_or(Ok(()), |event| Err(format!("server: {event:?}")))?;
        }
        while let count @ 1.. = outgoing.read(&mut buffer, start) {
            received.extend(&buffer[..count]);
        }
        while let Some(event) = outgoing.poll(poll.registry(), start) {
            if event != LinkEvent::Connected {
                return Err(format!("client: {event:?}"));
            }
            outgoing.send(&sent);
        }
        if received.len() < sent.len() {
            let mut events = Events::with_capacity(8);
            poll.poll(&mut events, Some(Duration::from_secs(30))).unwrap();
            assert!(!events.is_empty(), "an event was lost");
        }
    }
    assert!(received == sent);
    Ok(())
}

#[test]
fn bytes_cross_every_kind_of_address() {
    let directory = tempfile::tempdir().unwrap();
    let long = directory.path().join("x".repeat(150));
    std::fs::create_dir(&long).unwrap();
    let file = format!("unix:{}/socket", long.display());
    for (listen, connect) in
        [("ptcp::127.0.0.1", "tcp:127.0.0.1"), ("ptcp::127.0.0.1", "tcp:localhost"), (&format!("p{file}"), &file)]
    {
        assert_eq!(echo(listen, connect, None, None), Ok(()), "{connect}");
    }
}

#[test]
fn a_stale_socket_file_is_replaced_and_a_live_one_is_not() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("socket");
    let bind = || Listener::bind(&Endpoint::passive_unix(&path), &SocketOptions::default());
    drop(std::os::unix::net::UnixListener::bind(&path).unwrap());
    // A child that another test is starting may hold the old socket for a moment.
    let live =
        (0..500).find_map(|_| bind().inspect_err(|_| std::thread::sleep(Duration::from_millis(10))).ok()).unwrap();
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o007, 0);
    assert_eq!(bind().unwrap_err().kind(), std::io::ErrorKind::AddrInUse);
    drop(live);
    assert!(!path.exists());
    std::fs::write(&path, "").unwrap();
    assert!(bind().is_err() && path.is_file());
}

#[test]
fn an_acceptor_looks_its_name_up_aside_and_waits_for_its_port() {
    let (mut poll, start) = (Poll::new().unwrap(), Instant::now());
    let holder = std::net::TcpListener::bind("localhost:0").unwrap();
    let endpoint = Endpoint::parse("ptcp::localhost", holder.local_addr().unwrap().port()).unwrap();
    let mut acceptor = Acceptor::new(endpoint, SocketOptions::default(), poll.registry(), Token(0), start);
    let mut try_to_listen = |acceptor: &mut Acceptor, now| loop {
        assert!(acceptor.accept(poll.registry(), now).is_none());
        if acceptor.deadline().is_some() || acceptor.local_address().is_some() {
            break;
        }
        poll.poll(&mut Events::with_capacity(1), None).unwrap();
    };
    try_to_listen(&mut acceptor, start);
    assert_eq!(acceptor.error(), Some("Address already in use"));
    let address = holder.local_addr().ok();
    drop(holder);
    while let Some(deadline) = acceptor.deadline() {
        try_to_listen(&mut acceptor, deadline);
    }
    assert_eq!((acceptor.error(), acceptor.local_address()), (None, address));
}
