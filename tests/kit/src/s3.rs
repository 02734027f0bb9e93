//! A real S3 server, SeaweedFS, with one bucket.

use std::{fs, net::TcpStream, process::Command};

use rusty_s3::{Credentials, S3Action, UrlStyle};
use serde_json::json;
use tempfile::TempDir;

use crate::{PATIENCE, Process, free_port, request, within};

pub struct S3 {
    url: String,
    pub port: u16,
    _process: Process,
    _data: TempDir,
}

impl S3 {
    pub fn start() -> Self {
        let data = tempfile::tempdir().unwrap();
        let [master, volume, filer, port, grpc @ ..] = [(); 8].map(|()| free_port());
        let key = json!({"accessKey": "id", "secretKey": "hush"});
        let identity = json!({"name": "test", "credentials": [key], "actions": ["Admin", "Read", "Write"]});
        let anyone = json!({"name": "anonymous", "actions": ["List"]});
        fs::write(data.path().join("s3.json"), json!({"identities": [identity, anyone]}).to_string()).unwrap();
        let ports = ["master", "volume", "filer", "s3"].into_iter().zip([master, volume, filer, port]).zip(grpc);
        let ports = ports
            .flat_map(|((part, port), grpc)| [format!("-{part}.port={port}"), format!("-{part}.port.grpc={grpc}")]);
        let fixed = "server -dir=. -ip=127.0.0.1 -s3 -s3.config=s3.json -master.volumeSizeLimitMB=16 -volume.max=64 -master.raftHashicorp";
        let mut command = Command::new("weed");
        // Its Iceberg catalog has a fixed port, and a second server that finds the port taken exits.
        command.current_dir(&data).args(fixed.split(' ')).args(ports).arg("-s3.port.iceberg=0");
        let process = Process::spawn(&mut command);
        let s3 = Self { url: format!("http://127.0.0.1:{port}"), port, _process: process, _data: data };
        let creation = s3.bucket().create_bucket(&Credentials::new("id", "hush")).sign(10 * PATIENCE);
        within(3 * PATIENCE, "the storage", || {
            TcpStream::connect(("127.0.0.1", port)).is_ok()
                && request("PUT", port, &format!("/media/?{}", creation.query().unwrap()), &[]).status == 200
        });
        s3
    }

    pub fn variables(&self) -> [(&'static str, &str); 4] {
        [
            ("WEIR_S3_ENDPOINT", &self.url),
            ("WEIR_S3_BUCKET", "media"),
            ("WEIR_S3_ACCESS_KEY", "id"),
            ("WEIR_S3_SECRET_KEY", "hush"),
        ]
    }

    pub fn put(&self, name: &str, data: &[u8]) {
        let url = self.bucket().put_object(Some(&Credentials::new("id", "hush")), name).sign(10 * PATIENCE);
        ureq::Agent::config_builder().proxy(None).build().new_agent().put(url.as_str()).send(data).unwrap();
    }

    /// The names of the first thousand files.
    pub fn names(&self) -> Vec<String> {
        let listed = request("GET", self.port, "/media?list-type=2", &[]);
        assert_eq!(listed.status, 200);
        listed.body.split("<Key>").skip(1).map(|rest| rest.split('<').next().unwrap().into()).collect()
    }

    fn bucket(&self) -> rusty_s3::Bucket {
        rusty_s3::Bucket::new(self.url.parse().unwrap(), UrlStyle::Path, "media", "us-east-1").unwrap()
    }
}
