//! Tells in which country an address is, by a database file that is kept current.

use std::{
    fs,
    net::IpAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result};
use arc_swap::ArcSwapOption;
use maxminddb::{Reader, path};
use tokio::{task::spawn_blocking, time::sleep};
use weir_config::{Location, Settings};
use weir_protocol::{auth::Denied, rules::Country};

use crate::task;

const FILE_INTERVAL: Duration = Duration::from_secs(2);

type Database = Reader<Vec<u8>>;
/// A file's length, and when it was written.
type Version = (u64, SystemTime);

#[derive(Clone, Default)]
pub(super) struct Countries(Arc<ArcSwapOption<Database>>);

impl Countries {
    pub fn start(settings: &Settings) -> Result<Self> {
        let countries = Self::default();
        if let Some(path) = settings.geoip_file.clone() {
            let version = countries.load(&path, None)?;
            task::spawn(countries.clone().follow(path, version));
        }
        Ok(countries)
    }

    pub fn of(&self, address: IpAddr) -> Result<Country, Denied> {
        let database = self.0.load();
        let found = database.as_ref().ok_or(Denied::Unlocated)?.lookup(address.to_canonical()).ok();
        // MaxMind and DB-IP have the first form, and IPinfo the others.
        let places = [&path!["country", "iso_code"][..], &path!["country_code"], &path!["country"]];
        let code = places.into_iter().find_map(|place| found.as_ref()?.decode_path::<&str>(place).ok()?);
        code.and_then(|code| code.as_bytes().try_into().ok()).ok_or(Denied::UnknownCountry)
    }

    /// `None` unless the database is one of cities.
    pub fn place_of(&self, address: IpAddr) -> Option<Location> {
        let database = self.0.load();
        let found = database.as_ref()?.lookup(address.to_canonical()).ok()?;
        let degrees = |name: &str| found.decode_path::<f64>(&path!["location", name]).ok()?;
        Some(Location { latitude: degrees("latitude")?, longitude: degrees("longitude")? })
    }

    async fn follow(self, path: PathBuf, mut version: Version) {
        loop {
            sleep(FILE_INTERVAL).await;
            let (countries, path) = (self.clone(), path.clone());
            match spawn_blocking(move || countries.load(&path, Some(version))).await.unwrap_or(Ok(version)) {
                Ok(loaded) => version = loaded,
                Err(error) => {
                    crate::throttled!(warn, error = format!("{error:#}"), "the last database of countries stays")
                }
            }
        }
    }

    /// This blocks. A file that is still being written lacks the part by which it is opened, which comes last.
    fn load(&self, path: &Path, known: Option<Version>) -> Result<Version> {
        let load = || {
            let version = fs::metadata(path).and_then(|file| Ok((file.len(), file.modified()?)))?;
            if Some(version) != known {
                self.0.store(Some(Reader::open_readfile(path)?.into()));
            }
            anyhow::Ok(version)
        };
        load().with_context(|| format!("cannot use geoip.file {}", path.display()))
    }
}

pub fn check_file(settings: &Settings) -> Result<()> {
    settings.geoip_file.iter().try_for_each(|path| Countries::default().load(path, None).map(drop))
}
