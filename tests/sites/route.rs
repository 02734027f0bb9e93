//! Where `/route/` sends a client.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use weir_testkit::*;

/// The redirect is read, and not followed.
fn route(node: &Node, client: &str, target: &str) -> String {
    let mut socket = TcpStream::connect(("127.0.0.1", node.port)).unwrap();
    let headers = format!("host: other.invalid\r\nx-forwarded-for: {client}\r\nconnection: close");
    write!(socket, "GET /route/{target} HTTP/1.1\r\n{headers}\r\n\r\n").unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).unwrap();
    let location = answer.lines().find_map(|line| line.strip_prefix("location: "));
    location.filter(|_| answer.starts_with("HTTP/1.1 307")).unwrap_or(&answer).into()
}

#[test]
fn a_client_goes_to_the_nearest_site_that_is_up_and_there_to_a_node_with_its_stream_and_room() {
    let places = tempfile::NamedTempFile::new().unwrap();
    write_places(places.path(), [198, 51, 100, 1].into(), 45.5, -73.6);
    let [eu, us] = Site::network_with([("eu", 1), ("us", 2)], |site, port| {
        vec![
            ("WEIR_NODE_PUBLIC_URL", format!("http://127.0.0.1:{port}")),
            ("WEIR_NODE_BANDWIDTH", "8kbit".into()),
            ("WEIR_GEOIP_FILE", places.path().to_str().unwrap().into()),
            ("WEIR_SITE_LOCATION", if site == "eu" { "50.1,8.7" } else { "39.0,-77.5" }.into()),
            ("WEIR_PROXY_TRUSTED", "127.0.0.1".into()),
            ("WEIR_SITE_NETWORKS", if site == "eu" { "10.0.0.0/8" } else { "10.2.0.0/16" }.into()),
        ]
    });
    let asked = &eu.nodes[0];
    let expect = |client: &str, target: &str, node: &Node| {
        let wanted = format!("http://127.0.0.1:{}/{target}", node.port);
        eventually(&wanted, || (0..10).all(|_| route(asked, client, target) == wanted));
    };
    let playlist = "hls/a/master.m3u8?tkn=a%20b";
    let mut publisher = us.nodes[1].push("a");
    expect("10.1.0.1", playlist, asked);
    expect("192.0.2.1", "/other.invalid/@x", asked);
    expect("10.2.0.1", playlist, &us.nodes[1]);
    expect("198.51.100.1", playlist, &us.nodes[1]);

    let preflight = request("OPTIONS", asked.port, "/route/whep/a", &[]);
    assert!(preflight.headers["access-control-allow-headers"].contains("content-type"));

    let mut viewer = us.nodes[1].pull("a");
    let with_room = format!("http://127.0.0.1:{}/{playlist}", us.nodes[0].port);
    eventually("the full node to be passed over", || {
        publisher.put(0);
        viewer.take();
        route(asked, "10.2.0.1", playlist) == with_room
    });

    us.close();
    expect("10.2.0.1", playlist, asked);
}
