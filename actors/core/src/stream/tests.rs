use std::{future::poll_fn, sync::Arc, time::Duration};

use actix::Arbiter;
use tokio::time::timeout;
use weir_cluster::{Cluster, Event, Member, MemoryStore};
use weir_config::Sources;
use weir_protocol::{
    Instance, Payload, SourceState, StreamId,
    fragments::Fragment,
    ownership::{Ending, Eviction},
};

use super::{JoinOptions, Joined, Streams, messages::StreamMessage};
use crate::{
    context::NodeContext,
    feed::{Cursor, Next, Reader, Start},
    workers::Workers,
};

async fn next_item_or_end(cursor: &mut Cursor) -> Next {
    loop {
        match poll_fn(|cx| cursor.poll(cx, false)).await {
            Next::SourceChanged(_) => {}
            next => return next,
        }
    }
}

async fn watch(streams: &Streams, id: &StreamId) -> Cursor {
    let reader = Reader::Viewer { zero_copy: false, pace: crate::feed::Pace::Prompt };
    let options = JoinOptions { reader, start: Start::default(), only_source: false, edge: None };
    let Joined::Watching(cursor, _) = streams.join(id, options).await else { panic!("the stream is not live") };
    cursor
}

#[test]
fn a_stream_whose_actor_panics_ends_cleanly_and_can_be_published_again() {
    let test = async {
        let me = Member {
            site: None,
            instance: Instance(1),
            id: "a".into(),
            url: String::new(),
            version: String::new(),
            draining: false,
            settings: None,
            key: String::new(),
        };
        let settings = Sources::default().load().unwrap().settings;
        let (cluster, supervisor) = Cluster::join(Arc::new(MemoryStore::default()), me, settings.grace).await;
        actix::spawn(supervisor);
        let mut events = cluster.events();
        let streams = Streams::new(NodeContext::new(settings, cluster, Workers::new(Arbiter::current(), Vec::new())));
        let id: StreamId = "a".parse().unwrap();
        let fragment = || Payload::Fragment(Fragment { duration: 1.0, data: "x".into() });
        let mut writer = streams.publish(&id, None).await.unwrap();
        let mut viewer = watch(&streams, &id).await;

        assert!(streams.send(&id, StreamMessage::Panic));
        assert_eq!(poll_fn(|cx| writer.poll_evicted(cx)).await, Eviction::Failed);
        assert!(writer.write(fragment()).is_err());
        assert!(matches!(next_item_or_end(&mut viewer).await, Next::Ended(Ending::Unreachable)));
        while !matches!(events.recv().await.unwrap(), Event::Record(_, record) if record.state == SourceState::Lost) {}
        assert_eq!(streams.count(), (0, 0));

        let mut writer = streams.publish(&id, None).await.unwrap();
        let mut viewer = watch(&streams, &id).await;
        writer.write(fragment()).unwrap();
        assert!(matches!(next_item_or_end(&mut viewer).await, Next::Item(_)));
    };
    actix::System::new().block_on(async { timeout(Duration::from_secs(30), test).await.unwrap() });
}
