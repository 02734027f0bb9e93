use std::{fs, net::TcpStream, process::Command};

use weir_testkit::*;

#[test]
fn wss_carries_fragments_through_a_renewal_of_its_certificate() {
    let certificate = Certificate::issue();
    let port = free_port();
    let node = Node::start_tls(&certificate, port, &[]);
    let connect = || Client::connect_with(port, "/", b"", &[], Some(&certificate)).unwrap();
    let served = || {
        certificate.connect(TcpStream::connect(("127.0.0.1", port)).unwrap()).conn.peer_certificates().unwrap()[0]
            .to_vec()
    };
    let mut publisher = connect().begin("PUSH", "a", "");
    let mut viewer = connect().begin("PULL", "a", "");

    let before = served();
    fs::write(&certificate.key_file, "half a renewal").unwrap();
    eventually("the broken key to be reported", || node.process.output().contains("keeping the old certificate"));
    assert_eq!(served(), before);
    let renewed = certificate.renew();
    within(seconds(10), "the renewed certificate", || served() == renewed);

    publisher.put_bytes(&numbered(1, 3_000_000));
    publisher.say("CLOSE");
    viewer.expect_fragments([1]);
    viewer.expect_end();
}

#[test]
fn an_unreadable_trust_store_does_not_stop_a_node() {
    let node = Node::start(&[("SSL_CERT_FILE", "/no/such/file")]);
    node.pull("a").expect_end();
}

#[test]
fn the_admin_listener_speaks_only_tls_and_tells_when_its_certificate_expires() {
    let certificate = Certificate::issue();
    let Certificate { authority_file, cert_file, key_file, .. } = &certificate;
    let admin = format!("127.0.0.1:{}", free_port());
    let data = tempfile::tempdir().unwrap();
    let weir = |command: &str| {
        let mut weir = weir();
        weir.arg(command)
            .env("WEIR_ADMIN_LISTEN", &admin)
            .env("WEIR_LISTEN", "127.0.0.1:0")
            .env("WEIR_DATA_DIR", data.path());
        weir.envs(["RTC", "RTMP", "SRT"].map(|face| (format!("WEIR_{face}_LISTEN"), "off")));
        weir.env("WEIR_ADMIN_TLS_CERT", cert_file)
            .env("WEIR_ADMIN_TLS_KEY", key_file)
            .env("SSL_CERT_FILE", authority_file);
        weir
    };
    let _node = Process::spawn(&mut weir("serve"));
    let metrics = |scheme: &str| {
        let mut curl = Command::new("curl");
        curl.args(["-sf", "--noproxy", "*", "--cacert", authority_file, "--oauth2-bearer", ADMIN_TOKEN]);
        String::from_utf8(curl.arg(format!("{scheme}://{admin}/metrics")).output().unwrap().stdout).unwrap()
    };
    let expires_at = |time: &str| {
        let line = format!("weir_certificate_expiry_timestamp_seconds{{listener=\"admin\"}} {time}\n");
        eventually("the certificate's expiry", || metrics("https").contains(&line));
    };
    // The start of the year 4096.
    expires_at("67090118400");
    assert!(run(&mut weir("status")).contains("No streams."));
    assert_eq!(metrics("http"), "");
    let half = weir("config").env_remove("WEIR_ADMIN_TLS_KEY").output().unwrap();
    assert!(String::from_utf8_lossy(&half.stderr).contains("set both admin.tls_cert and admin.tls_key"));
    certificate.renew_until(2100);
    expires_at("4102444800");
}
