//! One suite for every directory.
#![allow(clippy::unwrap_used)]

use std::{sync::Arc, time::Duration};

use futures_util::StreamExt;
use tokio::time::{Instant, sleep, timeout};
use weir_cluster::*;
use weir_config::Sources;
use weir_protocol::{Epoch, Instance, Record, StreamId, Verdict};
use weir_testkit::{PATIENCE, Redis};

const GRACE: Duration = Duration::from_secs(1);

fn member(instance: u64) -> Member {
    let id = format!("node \"{instance}\"");
    let url = "ws://x/".into();
    let version = "1".into();
    let key = "key".into();
    Member { instance: Instance(instance), id, url, version, draining: false, key, settings: None, site: None }
}

/// Large enough to show a number that lost digits on its way through a script.
fn epoch(offset: u64, node: u64) -> Epoch {
    Epoch { micros: 1_800_000_000_000_000 + offset, node: Instance(node) }
}

async fn expect(connection: &mut Connection, notice: Notice) {
    assert_eq!(timeout(PATIENCE, connection.notices.next()).await.unwrap(), Some(notice));
}

async fn suite(connector: &dyn Connector) {
    let high = u64::MAX - 1;
    let id = &"a\"{b}\n:é".parse::<StreamId>().unwrap();
    let record = |record| Notice::Record { stream: id.clone(), record };
    let mut one = connector.connect(Instance(1)).await.unwrap();
    let directory = one.directory.clone();
    let offer = async |record| directory.offer(id, record, GRACE).await.unwrap();

    let swap = async |expected, new| directory.swap(Table::Channels, id.as_str(), expected, new).await.unwrap();
    assert_eq!([swap(None, Some("a")).await, swap(None, Some("b")).await], [None, Some("a".into())]);
    assert_eq!([swap(Some("a"), Some("c")).await, swap(Some("a"), None).await], [Some("a".into()), Some("c".into())]);
    assert_eq!(directory.entries(Table::Channels).await.unwrap(), [(id.as_str().into(), "c".into())]);
    assert_eq!([swap(Some("c"), None).await, swap(None, None).await], [Some("c".into()), None]);
    assert_eq!(directory.entries(Table::Events).await.unwrap(), []);

    assert!(directory.offer(id, Record::live(epoch(1, 1)), GRACE).await.is_err(), "a claim needs a lease");
    for node in [1, high] {
        assert_eq!(directory.renew(&member(node)).await.unwrap(), Renewal::Joined);
        assert_eq!(directory.renew(&member(node)).await.unwrap(), Renewal::Extended);
        expect(&mut one, Notice::Member { member: member(node) }).await;
    }
    assert_eq!(directory.members().await.unwrap().len(), 2);

    let first = Record::live(epoch(1, 1));
    let tied = Record::live(epoch(1, high));
    let last = epoch(2, 1);
    assert_eq!(offer(first).await, Verdict::Stored { previous: None });
    assert_eq!(offer(first).await, Verdict::Stored { previous: Some(first) });
    assert_eq!(offer(tied).await, Verdict::Stored { previous: Some(first) });
    assert_eq!(offer(Record::ended(first.epoch)).await, Verdict::Outranked(tied), "a late release changes nothing");
    assert_eq!(directory.lookup(id).await.unwrap(), Some(tied));
    expect(&mut one, record(first)).await;
    expect(&mut one, record(tied)).await;

    directory.leave(Instance(high)).await.unwrap();
    expect(&mut one, Notice::Left { instance: Instance(high) }).await;
    assert_eq!(directory.lookup(id).await.unwrap(), None, "a claim is void without its lease");
    assert_eq!(offer(first).await, Verdict::Outranked(tied), "and still keeps older ones out");

    let lost_at = Instant::now();
    offer(Record::lost(last)).await;
    assert_eq!(offer(Record::live(last)).await, Verdict::Outranked(Record::lost(last)));
    while directory.lookup(id).await.unwrap().is_some() {
        assert!(lost_at.elapsed() < PATIENCE);
        sleep(Duration::from_millis(20)).await;
    }
    assert!(lost_at.elapsed() >= GRACE - Duration::from_millis(2));
    expect(&mut one, record(Record::lost(last))).await;

    let mut two = connector.connect(Instance(2)).await.unwrap();
    let message = NodeMessage { from: Instance(1), body: "hello".into() };
    directory.broadcast(&message).await.unwrap();
    expect(&mut two, Notice::Message { message: message.clone() }).await;
    expect(&mut one, Notice::Message { message }).await;

    let renewed_at = Instant::now();
    let unrenewed = Record::live(epoch(3, 3));
    directory.renew(&member(3)).await.unwrap();
    offer(unrenewed).await;
    while directory.members().await.unwrap().contains(&member(3)) {
        assert!(renewed_at.elapsed() < LEASE + PATIENCE);
        directory.renew(&member(1)).await.unwrap();
        sleep(Duration::from_millis(100)).await;
    }
    assert!(renewed_at.elapsed() >= LEASE - Duration::from_millis(2));
    assert_eq!(directory.lookup(id).await.unwrap(), None);
    assert_eq!(directory.renew(&member(3)).await.unwrap(), Renewal::Joined);
    offer(unrenewed).await;
    assert_eq!(directory.lookup(id).await.unwrap(), Some(unrenewed));
}

fn connector(url: &str) -> Arc<RedisConnector> {
    let settings =
        Sources { flags: vec![("redis-url".into(), url.into())], ..Sources::default() }.load().unwrap().settings;
    Arc::new(RedisConnector::new(settings.redis_url.as_ref().unwrap(), &settings).unwrap())
}

#[tokio::test(start_paused = true)]
async fn in_memory() {
    suite(&MemoryStore::default()).await;
}

#[tokio::test]
async fn in_redis() {
    let redis = Redis::start();
    suite(&*connector(&redis.url())).await;
}

#[tokio::test]
async fn in_valkey() {
    let valkey = Redis::start_with("valkey-server", "", &[]);
    suite(&*connector(&valkey.url())).await;
}

#[tokio::test]
async fn in_redis_cluster() {
    let cluster = Redis::cluster();
    suite(&*connector(&cluster[0].url())).await;
}

#[tokio::test]
async fn redis_is_left_empty_once_everything_has_expired() {
    let redis = Redis::start();
    let Connection { directory, notices: _subscribed } = connector(&redis.url()).connect(Instance(1)).await.unwrap();
    directory.renew(&member(1)).await.unwrap();
    for number in 0..700 {
        let record = if number % 7 == 0 { Record::ended(epoch(1, 1)) } else { Record::live(epoch(1, 1)) };
        directory.offer(&number.to_string().parse().unwrap(), record, GRACE).await.unwrap();
    }
    directory.leave(Instance(1)).await.unwrap();
    directory.renew(&member(2)).await.unwrap();
    // Moves every time of forgetting into the past.
    redis.query::<()>(&["ZUNIONSTORE", "weir:{weir}:forget", "1", "weir:{weir}:forget", "WEIGHTS", "0"]);
    directory.renew(&member(2)).await.unwrap();
    directory.leave(Instance(2)).await.unwrap();
    assert_eq!(redis.query::<Vec<String>>(&["KEYS", "*"]), [""; 0]);
}

#[tokio::test]
async fn format_1_stays_readable_and_unknown_additions_are_ignored() {
    let redis = Redis::start();
    let mut connection = connector(&redis.url()).connect(Instance(1)).await.unwrap();
    let node = r#"{"v":1,"instance":"0000000000000007","id":"node \"7\"","url":"ws://x/","version":"1","draining":false,"key":"key","later":1}"#;
    let record = r#"{"v":1,"epoch":"1800000000000001-0000000000000007","state":"live","grace_ends":0,"later":1}"#;
    redis.query::<()>(&["HSET", "weir:{weir}:nodes", "0000000000000007", node]);
    redis.query::<()>(&["ZADD", "weir:{weir}:leases", "99999999999999", "0000000000000007"]);
    redis.query::<()>(&["HSET", "weir:{weir}:records", "a", record]);
    for notice in [r#"{"v":2,"type":"later"}"#, &format!(r#"{{"v":1,"type":"record","stream":"a","record":{record}}}"#)]
    {
        redis.query::<()>(&["PUBLISH", "weir:0:notices", notice]);
    }
    let stream = "a".parse().unwrap();
    let record = Record::live(epoch(1, 7));
    assert_eq!(connection.directory.members().await.unwrap(), [member(7)]);
    assert_eq!(connection.directory.lookup(&stream).await.unwrap(), Some(record));
    expect(&mut connection, Notice::Record { stream, record }).await;
}
