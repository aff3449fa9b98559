//! Whom TLS lets in, and how it follows its files.

use std::path::Path;
use std::process::Command;

use transport::{Tls, TlsFiles, TlsPolicy};

use crate::echo;

const PAUSE: std::time::Duration = std::time::Duration::from_millis(10);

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
            openssl req $v1 -newkey rsa:2048 -nodes -subj /CN=ca -keyout $name-ca.key -out $name-ca.pem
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

/// Defines `issue NAME ISSUER DAYS EXTENSION...`, which makes NAME.key, NAME.pem, and NAME.chain with its issuers.
const ISSUE: &str = r#"issue() {
    name=$1 issuer=$2 days=$3; shift 3
    printf '%s\n' subjectKeyIdentifier=hash "$@" > ext
    [ $issuer = $name ] && signer="-key $name.key" || signer="-CA $issuer.pem -CAkey $issuer.key"
    openssl req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout $name.key -subj "${subject:-/CN=$name}" -out request
    period="-days $days"
    # Since OpenSSL 3.4, one that has expired needs its dates.
    if [ $days -lt 0 ] && openssl x509 -help 2>&1 | grep -q not_after; then
        period="-not_before 20200101000000Z -not_after 20200102000000Z"
    fi
    openssl x509 -req -in request $signer $period -extfile ext -out $name.pem
    cat $name.pem $([ $issuer = $name ] || echo $issuer.chain) > $name.chain
}
ca=basicConstraints=critical,CA:TRUE
"#;

fn identity(directory: &Path, name: &str, authority: &str) -> TlsFiles {
    let [private_key, certificate] = ["key", "chain"].map(|suffix| directory.join(format!("{name}.{suffix}")));
    let ca_cert = if authority == "none" { authority.into() } else { directory.join(authority) };
    TlsFiles { private_key, certificate, ca_cert, ..TlsFiles::default() }
}

fn talk(client: &Tls, server: &Tls) -> Result<(), String> {
    echo("pssl::127.0.0.1", "ssl:127.0.0.1", Some(client.clone()), Some(server.clone()))
}

#[test]
fn a_chain_is_judged_as_openssl_judges_it() {
    let directory = tempfile::tempdir().unwrap();
    let [root, middle, leaf] = ["issue root root", "issue middle root", "issue leaf middle"];
    for (extensions, fault) in [
        (["9 $ca", "9 $ca", "9"], ""),
        (["9 $ca,pathlen:1", "9 $ca,pathlen:0", "9 $ca"], ""),
        (["9 keyUsage=keyCertSign", "9 $ca", "9 extendedKeyUsage=clientAuth"], ""),
        (["9 basicConstraints=CA:FALSE", "9 $ca", "9"], "root\\\" is no CA"),
        (["9", "9 $ca", "9"], "root\\\" is no CA"),
        (["9 $ca", "9 keyUsage=keyCertSign", "9"], "middle\\\" is no CA"),
        (["-1 $ca", "9 $ca", "9"], "root\\\" expired"),
        (["9 $ca", "-1 $ca", "9"], "middle\\\" expired"),
        (["9 $ca", "9 $ca", "-1"], "leaf\\\" expired"),
        (["9 $ca,pathlen:0", "9 $ca", "9"], "allows a path of 0"),
        (["9 $ca keyUsage=cRLSign", "9 $ca", "9"], "lacks keyCertSign"),
        (["9 $ca", "9 $ca extendedKeyUsage=serverAuth", "9"], "lacks clientAuth"),
        (["9 $ca", "9 $ca", "9 keyUsage=keyEncipherment"], "excludes TLS"),
        (["9 $ca", "9 $ca 1.2.3.4=critical,DER:0500", "9"], "unknown critical"),
    ] {
        let [of_root, of_middle, of_leaf] = extensions;
        let verify = "openssl verify -purpose sslclient -CAfile root.pem -untrusted middle.pem leaf.pem";
        let oracle = if fault.is_empty() { verify.into() } else { format!("if {verify}; then exit 1; fi") };
        shell(directory.path(), &format!("{ISSUE}{root} {of_root}; {middle} {of_middle}; {leaf} {of_leaf}; {oracle}"));
        let client = Tls::load(&identity(directory.path(), "leaf", "none")).unwrap();
        // The second file has the root and the middle.
        for authorities in ["root.pem", "middle.chain"] {
            let outcome = talk(&client, &Tls::load(&identity(directory.path(), "leaf", authorities)).unwrap());
            let refusal = outcome.err().unwrap_or_default();
            assert!(refusal.contains(fault) && refusal.is_empty() == fault.is_empty(), "{extensions:?}: {refusal}");
        }
    }
}

#[test]
fn name_constraints_are_judged_as_openssl_judges_them() {
    let directory = tempfile::tempdir().unwrap();
    let (host, unit) = ("permitted;DNS:good.example", "permitted;dirName:unit");
    for (constraint, subject, other_name, is_allowed) in [
        (host, "/CN=bad.example", "DNS:a.GOOD.example", true),
        (host, "/CN=leaf", "DNS:nogood.example", false),
        (host, "/CN=bad.example", "IP:192.0.2.1", false),
        (host, "/CN=no host", "IP:192.0.2.1", true),
        (unit, "/O=good  UNIT/CN=leaf", "DNS:a", true),
        (unit, "/O=Other/CN=leaf", "DNS:a", false),
        ("excluded;dirName:unit", "/O=Good Unit/CN=leaf", "DNS:a", false),
        ("permitted;email:.good.example", "/CN=leaf", "email:me@a.good.example", true),
        ("permitted;email:good.example", "/CN=leaf/emailAddress=me@a.good.example", "DNS:a", false),
        ("permitted;URI:good.example", "/CN=leaf", "URI:https://good.example:8/path", true),
        ("excluded;IP:192.0.2.0/255.255.255.0", "/CN=leaf", "IP:192.0.2.1", false),
        ("excluded;IP:192.0.2.0/255.255.255.0", "/CN=leaf", "IP:192.0.3.1", true),
    ] {
        let verify = "openssl verify -purpose sslclient -CAfile root.pem leaf.pem";
        let script = format!(
            "{ISSUE}issue root root 9 $ca 'nameConstraints={constraint}' '[unit]' 'O=Good Unit'
            subject='{subject}'; issue leaf root 9 subjectAltName={other_name}
            if {verify}; then {is_allowed}; else {}; fi",
            !is_allowed
        );
        shell(directory.path(), &script);
        let [client, server] =
            ["none", "root.pem"].map(|ca| Tls::load(&identity(directory.path(), "leaf", ca)).unwrap());
        let refusal = talk(&client, &server).err();
        assert_eq!(refusal.map(|it| it.contains("name constraints")), (!is_allowed).then_some(true), "{script}");
    }
}

#[test]
fn an_event_loop_bootstraps_aside_and_trusts_only_what_the_file_holds() {
    let directory = tempfile::tempdir().unwrap();
    shell(directory.path(), &format!("{ISSUE}issue root root 9 $ca; issue leaf root 9; issue other other 9"));
    let [server, other] = ["leaf", "other"].map(|name| Tls::load(&identity(directory.path(), name, "none")).unwrap());
    let client = Tls::follow(&TlsFiles { bootstrap_ca_cert: true, ..identity(directory.path(), "leaf", "later/ca") });
    assert!(talk(&client, &server).unwrap_err().contains("being bootstrapped"));
    let attempts = || (0..6000).map(|_| talk(&client, &server)).inspect(|_| std::thread::sleep(PAUSE));
    assert!(attempts().any(|outcome| outcome.unwrap_err().contains("later/ca: No such file")));
    shell(directory.path(), "mkdir later");
    assert!(attempts().any(|outcome| outcome.is_ok()));
    assert!(talk(&client, &other).is_err());
}

#[test]
fn files_are_used_from_when_they_appear_and_through_a_renewal() {
    let directory = tempfile::tempdir().unwrap();
    let run = |script: &str| shell(directory.path(), &format!("{ISSUE}{script}"));
    let server = Tls::follow(&identity(directory.path(), "server", "none"));
    assert!(server.fault().unwrap().ends_with("server.key: No such file or directory"));
    run("issue client client 9; issue server server 9; cp server.pem pinned");
    let client = Tls::load(&identity(directory.path(), "client", "pinned")).unwrap();
    assert_eq!((talk(&client, &server), server.fault()), (Ok(()), None));

    run("issue new new 9; cp new.key server.key");
    assert!(server.fault().unwrap().contains("does not belong"));
    assert_eq!(talk(&client, &server), Ok(()));
    run("cp new.pem server.chain");
    assert!(talk(&client, &server).is_err());
    // As Windows saves them, and joined without a line's end.
    run(r#"printf '\357\273\277%s' "$(cat client.pem)" "$(sed 's/$/\r/' new.pem)" > pinned"#);
    assert_eq!(talk(&client, &server), Ok(()));
}

#[test]
fn a_refused_key_is_told_its_fault() {
    let directory = tempfile::tempdir().unwrap();
    shell(directory.path(), &format!("{ISSUE}issue good good 9"));
    for (command, fault) in [
        ("openssl genrsa 1024", "has 1024 bits"),
        ("openssl genrsa -traditional 1024", "has 1024 bits"),
        ("openssl ecparam -name secp521r1 -genkey", "on the curve secp521r1"),
        ("openssl genpkey -algorithm ec -pkeyopt ec_paramgen_curve:P-521", "on the curve secp521r1"),
        ("openssl genpkey -algorithm ed448", "of the kind"),
        ("openssl ec -in good.key -param_enc explicit", "does not name its curve"),
        ("openssl pkey -in good.key -aes128 -passout pass:secret", "encrypted"),
        ("openssl ec -in good.key -aes128 -passout pass:secret", "encrypted"),
        ("cat good.pem", "but \"CERTIFICATE\""),
        ("head -n 2 good.key", "cut short"),
    ] {
        shell(directory.path(), &format!("{command} > bad.key"));
        let refusal = Tls::load(&identity(directory.path(), "bad", "none")).unwrap_err().to_string();
        assert!(refusal.contains(fault), "{command}: {refusal}");
    }
}

#[test]
fn two_ends_talk_only_if_their_versions_and_suites_meet() {
    let directory = tempfile::tempdir().unwrap();
    shell(directory.path(), &format!("{ISSUE}issue both both 9"));
    let end = |[protocols, ciphers, ciphersuites]: [&str; 3]| {
        let given = |text: &str| Some(text.to_owned()).filter(|text| !text.is_empty());
        let policy =
            TlsPolicy { protocols: given(protocols), ciphers: given(ciphers), ciphersuites: given(ciphersuites) };
        Tls::load(&TlsFiles { policy, ..identity(directory.path(), "both", "both.pem") }).unwrap()
    };
    for (client, server, meet) in [
        (["TLSv1.2", "", ""], ["TLSv1.2+", "", ""], true),
        (["TLSv1.2", "", ""], ["TLSv1.3", "", ""], false),
        (["TLSv1.2", "AES128", ""], ["", "HIGH:!AES128", ""], false),
        (["TLSv1.3", "", "TLS_AES_128_GCM_SHA256"], ["", "", ""], true),
        (["TLSv1.3", "", "TLS_AES_128_GCM_SHA256"], ["", "", "TLS_AES_256_GCM_SHA384"], false),
    ] {
        assert_eq!(talk(&end(client), &end(server)).is_ok(), meet, "{client:?} and {server:?}");
    }
}
