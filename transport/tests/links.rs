//! Links over real sockets on the loopback device. The TLS tests need `ovs-pki` and `openssl`.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use mio::{Events, Interest, Poll, Token};
use transport::{Endpoint, Link, LinkEvent, Listener, SocketOptions, Timers, Tls, TlsFiles};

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
}

fn shell(directory: &Path, script: &str) {
    let output = Command::new("sh").args(["-ec", script]).current_dir(directory).output().unwrap();
    assert!(output.status.success(), "{script}: {output:?}");
}

#[test]
fn tls_trusts_exactly_the_authority_given() {
    let directory = tempfile::tempdir().unwrap();
    shell(
        directory.path(),
        r#"pki="ovs-pki --dir=$PWD/pki --log=$PWD/log"
        $pki init; $pki req+sign switch switch; $pki req+sign controller controller
        cp pki/switchca/cacert.pem switch-ca.pem; cp pki/controllerca/cacert.pem controller-ca.pem
        $pki req self; $pki self-sign self"#,
    );
    let files = |name: &str, authority: &str| TlsFiles {
        private_key: directory.path().join(format!("{name}-privkey.pem")),
        certificate: directory.path().join(format!("{name}-cert.pem")),
        ca_cert: directory.path().join(authority),
        ..TlsFiles::default()
    };
    let talk = |client: TlsFiles, server: TlsFiles| {
        echo("pssl::127.0.0.1", "ssl:127.0.0.1", Tls::load(&client).unwrap().into(), Tls::load(&server).unwrap().into())
    };
    let (switch, controller) = (files("switch", "controller-ca.pem"), files("controller", "switch-ca.pem"));
    assert_eq!(talk(switch.clone(), controller.clone()), Ok(()));
    assert_eq!(talk(files("self", "self-cert.pem"), files("self", "self-cert.pem")), Ok(()));
    assert!(talk(switch.clone(), files("self", "switch-ca.pem")).unwrap_err().starts_with("client"));
    assert!(talk(files("self", "controller-ca.pem"), controller.clone()).unwrap_err().starts_with("server"));
    assert!(Tls::load(&TlsFiles { certificate: controller.certificate.clone(), ..switch.clone() }).is_err());

    let newcomer = TlsFiles { bootstrap_ca_cert: true, ..files("switch", "learned.pem") };
    assert!(talk(newcomer.clone(), controller.clone()).is_err() && !newcomer.ca_cert.exists());
    let generous = TlsFiles { peer_ca_cert: Some(switch.ca_cert.clone()), ..controller };
    assert_eq!(talk(newcomer.clone(), generous), Ok(()));
    assert!(talk(newcomer, files("self", "switch-ca.pem")).is_err());
}

#[test]
fn version_1_certificates_are_verified_too() {
    let directory = tempfile::tempdir().unwrap();
    // Both authorities have the same name, so only the signature tells them apart.
    shell(
        directory.path(),
        r#"printf '[req]\ndistinguished_name=n\n[n]\n' > bare.cnf; export OPENSSL_CONF=$PWD/bare.cnf
        v1=$(openssl req -help 2>&1 | grep -o -- -x509v1 || echo -x509)
        for name in good rogue; do
            openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=ca -keyout $name-ca.key -out $name-ca.pem
            openssl req $v1 -newkey rsa:2048 -nodes -subj /CN=leaf -CA $name-ca.pem -CAkey $name-ca.key -keyout $name.key -out $name.pem
            openssl x509 -in $name.pem -noout -text | grep 'Version: 1'
        done"#,
    );
    let load = |name: &str| {
        let [private_key, certificate, ca_cert] =
            [&format!("{name}.key"), &format!("{name}.pem"), "good-ca.pem"].map(|file| directory.path().join(file));
        Some(Tls::load(&TlsFiles { private_key, certificate, ca_cert, ..TlsFiles::default() }).unwrap())
    };
    let talk = |client, server| echo("pssl::127.0.0.1", "ssl:127.0.0.1", load(client), load(server));
    assert_eq!(talk("good", "good"), Ok(()));
    assert!(talk("good", "rogue").is_err() && talk("rogue", "good").is_err());
}
