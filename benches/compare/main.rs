//! Runs weir and its peers in turns under `weir bench`, and writes the table and the chart of the manual.
#![allow(clippy::unwrap_used)]

mod chart;
mod guards;
mod intake;
mod measure;
mod recordings;
mod requests;
mod servers;
mod sites;
mod table;
mod veth;
mod works;

use std::{
    env, fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use clap::Parser;

use self::{
    intake::INTAKES,
    measure::{Figures, Row},
    servers::Server,
    works::{Face, Peer, WORKS},
};

const DOCS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs");
const TABLE_MARK: &str = "<!-- scripts/benchmark -->\n";
const REQUESTS_MARK: &str = "<!-- scripts/benchmark: requests -->\n";
const INTAKE_MARK: &str = "<!-- scripts/benchmark: intake -->\n";

/// A peer that is neither given nor on PATH is left out. The loads that are run get new rows in docs/performance.md
#[derive(Parser)]
#[command(bin_name = "scripts/benchmark")]
struct Args {
    #[arg(long, value_name = "PATH")]
    hls_websocket_cdn: Option<PathBuf>,
    /// With its RTMP module, built in or where Debian puts it
    #[arg(long, value_name = "PATH")]
    nginx: Option<PathBuf>,
    #[arg(long, value_name = "PATH")]
    mediamtx: Option<PathBuf>,
    #[arg(long, value_name = "PATH")]
    srs: Option<PathBuf>,
    /// Run only the load of this name, or else those that have it in their name. `Recordings` and `Sites` run only when named
    #[arg(long, value_name = "TEXT")]
    only: Option<String>,
    /// How often each server has its turn at each load
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    turns: u8,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

impl Args {
    fn find(&self, peer: Peer) -> Result<Option<Server>> {
        let (given, name) = match peer {
            Peer::HlsWebsocketCdn => (&self.hls_websocket_cdn, "hls-websocket-cdn"),
            Peer::Nginx | Peer::NginxRtmp => (&self.nginx, "nginx"),
            Peer::MediaMtx => (&self.mediamtx, "mediamtx"),
            Peer::Srs | Peer::QuickSrs => (&self.srs, "srs"),
        };
        let on_path =
            || env::split_paths(&env::var_os("PATH")?).map(|folder| folder.join(name)).find(|path| path.is_file());
        let Some(program) = given.clone().or_else(on_path) else {
            eprintln!("{name} is not on PATH, and is left out; name it with --{name}");
            return Ok(None);
        };
        let program = program.canonicalize().with_context(|| format!("cannot find {}", program.display()))?;
        Ok(Some(Server::Peer(peer, program)))
    }
}

fn main() -> Result<()> {
    let args = Args::parse();
    weir_testkit::raise_descriptor_limit();
    if args.only.as_deref() == Some(recordings::NAME) {
        let peer = args.find(Peer::MediaMtx)?;
        let program = if let Some(Server::Peer(_, program)) = &peer { Some(program.as_path()) } else { None };
        return rewrite_page(recordings::MARK, &recordings::table(program, args.turns));
    }
    if args.only.as_deref() == Some(sites::NAME) {
        return rewrite_page(sites::MARK, &sites::table(args.turns));
    }
    let names = [&WORKS.map(|work| work.name)[..], &INTAKES.map(|intake| intake.name), &[requests::NAME]].concat();
    let fits = |name: &str, text: &str| if names.contains(&text) { name == text } else { name.contains(text) };
    let is_chosen = |name: &str| args.only.as_ref().is_none_or(|text| fits(name, text));
    let mut plan = Vec::new();
    for work in WORKS.iter().filter(|work| is_chosen(work.name)) {
        let peers = work.peers.iter().map(|peer| args.find(*peer)).collect::<Result<Vec<_>>>()?;
        let servers: Vec<_> = [
            Some(Server::Weir),
            work.is_relayed_too.then_some(Server::Relay),
            (work.face == Face::Hls && !work.is_over_veth).then_some(Server::Guarded),
        ]
        .into_iter()
        .chain(peers)
        .flatten()
        .collect();
        plan.push((work, servers));
    }
    let intakes: Vec<_> = INTAKES.iter().filter(|intake| is_chosen(intake.name)).collect();
    ensure!(names.iter().any(|name| is_chosen(name)), "the loads are: {}", names.join("; "));

    let mut rows = Vec::new();
    for (work, servers) in plan {
        let mut turns = vec![Vec::new(); servers.len()];
        for _ in 0..args.turns {
            for (server, figures) in servers.iter().zip(&mut turns) {
                let turn = measure::turn(work, server);
                eprintln!("{}, {server}: {:.3} CPU seconds per GB", work.name, turn.cpu_per_gb);
                figures.push(turn);
            }
        }
        rows.extend(servers.into_iter().zip(turns).map(|(server, turns)| Row {
            work,
            server,
            figures: Figures::of(&turns),
            turns,
        }));
    }
    let table = table::write(&rows);
    println!("{table}");
    let intake = match (!intakes.is_empty()).then(|| args.find(Peer::MediaMtx)).transpose()?.flatten() {
        Some(Server::Peer(_, mediamtx)) => Some(intake::table(&intakes, &mediamtx, args.turns)),
        _ => None,
    };
    intake.iter().for_each(|table| println!("{table}"));
    let requests = match is_chosen(requests::NAME).then(|| args.find(Peer::Nginx)).transpose()?.flatten() {
        Some(Server::Peer(_, nginx)) => Some(requests::table(&nginx, args.turns)),
        _ => None,
    };
    requests.iter().for_each(|table| println!("{table}"));
    requests.iter().try_for_each(|table| rewrite_page(REQUESTS_MARK, table))?;
    intake.iter().try_for_each(|table| rewrite_page(INTAKE_MARK, table))?;
    rewrite_page(TABLE_MARK, &table)?;
    let [_, table, _] = read_page(TABLE_MARK)?;
    Ok(fs::write(Path::new(DOCS).join("performance.svg"), chart::draw(&table::leads_in(&table)))?)
}

/// What is before the marks, between them, and after them.
fn read_page(mark: &str) -> Result<[String; 3]> {
    let page = fs::read_to_string(Path::new(DOCS).join("performance.md"))?;
    page.split(mark).map(String::from).collect::<Vec<_>>().try_into().ok().context("the page has lost its marks")
}

fn rewrite_page(mark: &str, table: &str) -> Result<()> {
    let [before, old, after] = read_page(mark)?;
    let table = match mark {
        TABLE_MARK => table::merge(&old, table, &WORKS.map(|work| work.title())),
        INTAKE_MARK => table::merge(&old, table, &INTAKES.map(|intake| intake.title())),
        _ => table.into(),
    };
    Ok(fs::write(Path::new(DOCS).join("performance.md"), [before, table, after].join(mark))?)
}
