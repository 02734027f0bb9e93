use std::{fs, net::TcpStream};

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
