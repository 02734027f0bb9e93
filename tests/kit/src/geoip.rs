//! Writes a database of countries in MaxMind's format.

use std::{fs, net::Ipv4Addr, path::Path};

fn text(text: &str) -> Vec<u8> {
    [&[0x40 | text.len() as u8], text.as_bytes()].concat()
}

fn map(fields: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let content = fields.iter().flat_map(|(name, value)| [text(name), value.clone()].concat());
    Vec::from_iter([0xe0 | fields.len() as u8].into_iter().chain(content))
}

/// It knows one address.
pub fn write_countries(file: &Path, address: Ipv4Addr, country: &str) {
    write(file, address, map(&[("country", map(&[("iso_code", text(country))]))]));
}

/// The same for a database of cities.
pub fn write_places(file: &Path, address: Ipv4Addr, latitude: f64, longitude: f64) {
    let double = |number: f64| [&[0x68], &number.to_be_bytes()[..]].concat();
    let place = map(&[("latitude", double(latitude)), ("longitude", double(longitude))]);
    write(file, address, map(&[("location", place)]));
}

fn write(file: &Path, address: Ipv4Addr, record: Vec<u8>) {
    const NODES: u32 = 32;
    let mut bytes = Vec::new();
    for node in 0..NODES {
        let mut records = [NODES; 2];
        records[(address.to_bits() >> (31 - node) & 1) as usize] = if node + 1 < NODES { node + 1 } else { NODES + 16 };
        bytes.extend(records.iter().flat_map(|record| record.to_be_bytes()[1..].to_vec()));
    }
    bytes.extend([0; 16]);
    bytes.extend(record);
    bytes.extend(b"\xab\xcd\xefMaxMind.com");
    bytes.extend(map(&[
        ("binary_format_major_version", vec![0xa1, 2]),
        ("binary_format_minor_version", vec![0xa0]),
        ("build_epoch", vec![1, 2, 1]),
        ("database_type", text("Country")),
        ("description", map(&[("en", text("One address"))])),
        ("ip_version", vec![0xa1, 4]),
        ("languages", vec![0, 4]),
        ("node_count", vec![0xc1, NODES as u8]),
        ("record_size", vec![0xa1, 24]),
    ]));
    fs::write(file, bytes).unwrap();
}
