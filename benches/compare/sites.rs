//! What a border costs a stream of 20 Mbit/s, between sites whose round trip is 80 ms.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use weir_testkit::*;

pub const NAME: &str = "Sites";
pub const MARK: &str = "<!-- scripts/benchmark: sites -->\n";

const INTERVAL: Duration = Duration::from_millis(40);
const FRAGMENT_BYTES: usize = 100_000;
const FRAGMENTS: u32 = 500;

/// In milliseconds: a first viewer's wait, and the median, the 99th percentile and the last of its delays.
fn watch(node: &Node, start: Instant) -> [f64; 4] {
    let asked = Instant::now();
    let mut viewer = node.pull("a");
    let mut last = viewer.take();
    let wait = asked.elapsed();
    let mut delays = Vec::new();
    while delays.len() < FRAGMENTS as usize {
        last += 1;
        viewer.expect_fragments([last]);
        let sent = start + INTERVAL * last as u32;
        // What was buffered before the viewer came is not late.
        delays.extend((sent > asked + wait).then(|| sent.elapsed()));
    }
    let latest = delays[delays.len() - 1];
    delays.sort();
    [wait, delays[delays.len() / 2], delays[delays.len() * 99 / 100], latest].map(|time| time.as_secs_f64() * 1000.0)
}

fn turn() -> [[f64; 4]; 2] {
    let [eu, us] = Site::network([("eu", 2), ("us", 1)], &[]);
    let mut publisher = eu.nodes[0].push("a");
    let (start, is_over) = (Instant::now(), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            for number in (0..4 * FRAGMENTS).take_while(|_| !is_over.load(Relaxed)) {
                let fragment = numbered(number.into(), FRAGMENT_BYTES);
                thread::sleep((start + INTERVAL * number).saturating_duration_since(Instant::now()));
                publisher.put_timed(&fragment, INTERVAL.as_secs_f64());
            }
        });
        thread::sleep(seconds(3));
        let viewers = [&eu.nodes[1], &us.nodes[0]].map(|node| scope.spawn(move || watch(node, start)));
        let figures = viewers.map(|viewer| viewer.join().unwrap());
        is_over.store(true, Relaxed);
        figures
    })
}

/// How many milliseconds a fragment takes that is sent as the node at the watching or the source's end of its link dies.
fn takeovers() -> [f64; 2] {
    let [mut eu, mut us] = Site::network([("eu", 2), ("us", 2)], &[]);
    eu.door.route_to(&[eu.nodes[1].port]);
    let mut publisher = eu.nodes[0].push("a");
    thread::sleep(seconds(1));
    let (_at_root, mut viewer) = (us.nodes[0].pull("a"), us.nodes[1].pull("a"));
    let mut numbers = 0..;
    let mut take_over = |kill: &mut dyn FnMut()| {
        thread::sleep(seconds(3));
        let (start, number) = (Instant::now(), numbers.next().unwrap());
        kill();
        publisher.put(number);
        viewer.expect_fragments([number]);
        start.elapsed().as_secs_f64() * 1000.0
    };
    let near = take_over(&mut || us.nodes[0].process.kill());
    let far = take_over(&mut || {
        eu.door.route_to(&[eu.nodes[0].port]);
        eu.nodes[1].process.kill();
    });
    [near, far]
}

/// Each figure in the table is the median of the turns.
pub fn table(turns: u8) -> String {
    let turns: Vec<_> = (0..turns).map(|_| turn()).collect();
    let row = |(place, name): (usize, &str)| {
        let medians = [0, 1, 2, 3].map(|column| {
            let mut figures: Vec<_> = turns.iter().map(|turn| turn[place][column]).collect();
            figures.sort_by(f64::total_cmp);
            format!("{:.0}", figures[figures.len() / 2])
        });
        format!("| {name} | {} |\n", medians.join(" | "))
    };
    let rows: String = ["Another node of the source's site", "Another site"].into_iter().enumerate().map(row).collect();
    let head = "| Viewer on | First fragment, ms | Delay p50, ms | Delay p99, ms | Delay after 20 s, ms |";
    let [near, far] = takeovers();
    let killed = format!(
        "Viewers wait {near:.0} ms when their site's root is killed, and {far:.0} ms when the node that feeds it is."
    );
    format!("\n{head}\n|---|--:|--:|--:|--:|\n{rows}\n{killed}\n\n")
}
